//! The collective calls, in a form that PEs can compare.

/// What a PE comes to a meeting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Barrier,
    Leave,
    /// A further meeting inside a call on which all have agreed.
    Step,
    Start {
        size: usize,
        globals: usize,
    },
    Allocate {
        size: usize,
        align: usize,
        zeroed: bool,
    },
    Resize {
        offset: usize,
        size: usize,
    },
    Free {
        offset: usize,
    },
}

impl Call {
    pub(super) fn words(self) -> [u64; 3] {
        let words = match self {
            Self::Barrier => [0, 0, 0],
            Self::Leave => [1, 0, 0],
            Self::Step => [2, 0, 0],
            Self::Start { size, globals } => [3, size, globals],
            Self::Allocate { size, align, zeroed } => [4 + usize::from(zeroed), size, align],
            Self::Resize { offset, size } => [6, offset, size],
            Self::Free { offset } => [7, offset, 0],
        };
        words.map(|word| word as u64)
    }
}
