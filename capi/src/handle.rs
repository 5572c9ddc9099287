//! A `shm_heap *`, and finding the heap that an address lies in.
//!
//! Handles are slots in a list that only grows, so a thread can search it with no lock while others open and
//! close heaps. All accesses are SeqCst: none is frequent but the loads, which cost nothing more for it.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use shm_alloc::ffi::{report_error, report_refusal_by};
use shm_alloc::{Error, Heap};

use crate::call::fail;

#[derive(Default)]
pub struct Slot {
    is_taken: AtomicBool,
    /// Odd while `heap` and its addresses are those of an open heap.
    version: AtomicUsize,
    heap: AtomicPtr<Heap>,
    start: AtomicUsize,
    len: AtomicUsize,
    next: AtomicPtr<Slot>,
}

static SLOTS: AtomicPtr<Slot> = AtomicPtr::new(null_mut());

/// Only its address matters.
static GLOBAL: u8 = 0;

fn slots() -> impl Iterator<Item = &'static Slot> {
    // SAFETY: each link is null or leads to a slot, and none is ever freed.
    let follow = |link: &AtomicPtr<Slot>| unsafe { link.load(SeqCst).as_ref() };
    std::iter::successors(follow(&SLOTS), move |slot| follow(&slot.next))
}

/// It is null, stands for the process-wide heap, or came from `open`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Handle(*const Slot);

impl Handle {
    pub const NULL: Self = Self(std::ptr::null());

    #[inline(always)]
    pub fn global() -> Self {
        Self((&raw const GLOBAL).cast())
    }

    pub fn open(heap: Heap) -> Self {
        let slot = slots().find(|slot| !slot.is_taken.swap(true, SeqCst)).unwrap_or_else(|| {
            let slot = &*Box::leak(Box::new(Slot { is_taken: AtomicBool::new(true), ..Slot::default() }));
            let push = |first| (slot.next.store(first, SeqCst), Some(std::ptr::from_ref(slot).cast_mut())).1;
            let _ = SLOTS.fetch_update(SeqCst, SeqCst, push);
            slot
        });
        slot.start.store(heap.mapping().addr().get(), SeqCst);
        slot.len.store(heap.mapping().len(), SeqCst);
        slot.heap.store(Box::into_raw(Box::new(heap)), SeqCst);
        slot.version.fetch_add(1, SeqCst);
        Self(slot)
    }

    #[inline(always)]
    fn slot(self) -> Option<&'static Slot> {
        // SAFETY: any other handle is null or a slot.
        if self == Self::global() { None } else { unsafe { self.0.as_ref() } }
    }

    /// # Safety
    /// Nobody uses the heap during or after this call.
    pub unsafe fn close(self) {
        if let Some(slot) = self.slot().filter(|slot| slot.version.load(SeqCst) % 2 == 1) {
            slot.version.fetch_add(1, SeqCst);
            // SAFETY: `open` has boxed it, and by this function's contract.
            drop(unsafe { Box::from_raw(slot.heap.swap(null_mut(), SeqCst)) });
            slot.is_taken.store(false, SeqCst);
        }
    }

    /// It reports a heap that is not open.
    #[inline(always)]
    pub fn heap(self) -> Option<&'static Heap> {
        if self == Self::global() {
            return Heap::global().ok_or(Error::NotInitialized).map_err(report_error).ok();
        }
        // SAFETY: the header asks that nobody closes a heap while it is used.
        let heap = self.slot().and_then(|slot| unsafe { slot.heap.load(SeqCst).as_ref() });
        heap.or_else(|| (fail(libc::EINVAL, "the heap's handle is null, or has been closed"), None).1)
    }

    /// Runs `call` on the heap, and reports its failure.
    #[inline(always)]
    pub fn with<T>(self, call: impl FnOnce(&'static Heap) -> Result<T, Error>) -> Option<T> {
        call(self.heap()?).map_err(report_error).ok()
    }

    /// As `with`, for a call that asks for `size` bytes.
    #[inline(always)]
    pub fn asking<T>(self, size: usize, call: impl FnOnce(&'static Heap) -> Result<T, Error>) -> Option<T> {
        let heap = self.heap()?;
        call(heap).map_err(|error| report_refusal_by(heap, error, size)).ok()
    }

    /// The innermost heap that `address` lies in, since one may lie in a block of another. Failing that,
    /// the process-wide one, which refuses the address.
    #[inline]
    pub fn around(address: usize) -> Self {
        let mut best = None;
        for slot in slots() {
            // A slot that changes meanwhile is not that of a heap which the caller is using.
            let (version, start, len) =
                (slot.version.load(SeqCst), slot.start.load(SeqCst), slot.len.load(SeqCst));
            let is_inside =
                version % 2 == 1 && address.wrapping_sub(start) < len && slot.version.load(SeqCst) == version;
            if is_inside && best.is_none_or(|(_, least)| len < least) {
                best = Some((Self(slot), len));
            }
        }
        let is_global = |len: usize| {
            let mapping = Heap::global().map(Heap::mapping);
            mapping.is_some_and(|mapping| {
                mapping.len() < len && address.wrapping_sub(mapping.addr().get()) < mapping.len()
            })
        };
        best.filter(|&(_, len)| !is_global(len)).map_or(Self::global(), |(handle, _)| handle)
    }
}

/// Private memory that borrows from a heap, and is good only while that is open.
pub struct Borrower<T> {
    value: T,
    handle: Handle,
    version: usize,
}

impl<T> Borrower<T> {
    /// `value` borrows from the heap that `address` lies in.
    pub fn new<A>(address: *const A, value: T) -> Box<Self> {
        let handle = Handle::around(address.addr());
        Box::new(Self { value, handle, version: handle.slot().map_or(0, |slot| slot.version.load(SeqCst)) })
    }

    fn is_good(&self) -> bool {
        self.handle
            .slot()
            .map_or_else(|| Heap::global().is_some(), |slot| slot.version.load(SeqCst) == self.version)
    }

    /// Runs `call` on the value, and reports its failure.
    pub fn with<R>(this: Option<&Self>, call: impl FnOnce(&T) -> Result<R, Error>) -> Option<R> {
        let good = this
            .ok_or(Error::Foreign)
            .and_then(|this| this.is_good().then_some(this).ok_or(Error::NotInitialized));
        good.and_then(|this| call(&this.value)).map_err(report_error).ok()
    }

    /// One that has outlived its heap is leaked.
    pub fn close(this: Option<Box<Self>>) {
        if let Some(this) = this.filter(|this| !this.is_good()) {
            std::mem::forget(this);
        }
    }
}

/// Exports a function that takes a heap's handle and, under the name `$classic`, the same on the process-wide heap.
macro_rules! on_any_heap {
    ($classic:ident, fn $twin:ident($on:ident: $handle:ty $(, $argument:ident: $type:ty)* $(,)?) -> $result:ty $body:block) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $twin($on: $handle $(, $argument: $type)*) -> $result $body

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $classic($($argument: $type),*) -> $result {
            // SAFETY: the same contract.
            unsafe { $twin(<$handle>::global() $(, $argument)*) }
        }
    };
}

pub(crate) use on_any_heap;
