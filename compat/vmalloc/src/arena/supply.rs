//! Where an arena's segments come from.

/// A discipline.
///
/// # Safety
/// The memory that `change` returns is the arena's until it is given back. If `is_system`, it is
/// a private anonymous mapping.
pub unsafe trait Supply {
    /// `memoryf`.
    fn change(&self, start: usize, from: usize, to: usize) -> usize;
    /// What sizes are multiples of. Never 0.
    fn round(&self) -> usize;
    fn is_system(&self) -> bool;
}
