//! The bytes of a heap's file, and which of them are backed.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use super::sync::Region;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Memory>>> = const { RefCell::new(None) };
}

/// Every atomic of `sync` lies in the memory that its test made last.
pub struct Memory {
    words: Box<[Cell<u64>]>,
    backed: Box<[Cell<bool>]>,
}

impl Memory {
    /// `len` zeros, of which the first `backed` may be touched.
    pub fn new(len: u64, backed: u64) -> Rc<Self> {
        let memory = Rc::new(Self {
            words: vec![Cell::new(0); len.div_ceil(8) as usize].into(),
            backed: vec![Cell::new(false); len as usize].into(),
        });
        memory.set_backed(0..backed, true);
        CURRENT.set(Some(memory.clone()));
        memory
    }

    pub fn with_current<T>(work: impl FnOnce(&Self) -> T) -> T {
        CURRENT.with_borrow(|memory| work(memory.as_ref().expect("the test has made a memory")))
    }

    pub fn start(&self) -> NonNull<u8> {
        NonNull::from(&*self.words).cast()
    }

    /// A view of all the memory, which must outlive its use.
    pub fn region(&self) -> Region {
        Region::new(self.start(), self.backed.len() as u64)
    }

    pub fn position(&self, address: usize) -> u64 {
        let at = address.wrapping_sub(self.start().addr().get());
        assert!(at < self.backed.len(), "an atomic lies outside the memory");
        at as u64
    }

    /// The word that holds the `size` bytes at `at`, and their shift and mask in it.
    #[inline]
    fn field(&self, at: u64, size: u64) -> (&Cell<u64>, u64, u64) {
        assert!(at & (size - 1) == 0, "position {at} is not aligned to {size}");
        (&self.words[at as usize / 8], at % 8 * 8, u64::MAX >> (64 - 8 * size))
    }

    pub fn get(&self, at: u64, size: u64) -> u64 {
        let (word, shift, mask) = self.field(at, size);
        word.get() >> shift & mask
    }

    pub fn set(&self, at: u64, size: u64, value: u64) {
        let (word, shift, mask) = self.field(at, size);
        word.set(word.get() & !(mask << shift) | (value & mask) << shift);
    }

    pub fn bytes(&self, range: Range<u64>) -> &[Cell<u8>] {
        // SAFETY: the words hold this many bytes, and a cell of integers may be seen as cells of bytes.
        let all = unsafe { std::slice::from_raw_parts(self.start().cast().as_ptr(), self.backed.len()) };
        &all[range.start as usize..range.end as usize]
    }

    fn flags(&self, range: Range<u64>) -> impl Iterator<Item = &Cell<bool>> {
        self.backed[range.start as usize..range.end as usize].iter()
    }

    pub fn set_backed(&self, range: Range<u64>, backed: bool) {
        self.flags(range).for_each(|flag| flag.set(backed));
    }

    pub fn backed_bytes(&self, range: Range<u64>) -> u64 {
        self.flags(range).fold(0u32, |count, flag| count.wrapping_add(flag.get().into())).into()
    }

    /// Fails where a full file system would raise SIGBUS.
    #[inline]
    pub fn require_backed(&self, range: Range<u64>) {
        assert!(
            self.backed_bytes(range.clone()) == range.end - range.start,
            "{range:?} is touched but not backed"
        );
    }
}
