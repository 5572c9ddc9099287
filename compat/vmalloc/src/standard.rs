//! The predefined regions, disciplines and methods.
//!
//! An executable may get its own copy of each exported variable, so they hold only pointers, and
//! the library reads `Vmregion` through its symbol like anyone else.

use std::ffi::c_void;
use std::sync::atomic::AtomicPtr;

use crate::abi::{self, Discipline, MethodName};
use crate::line::Site;
use crate::region::{Data, Region};
use crate::system;

// Clients write to these, through the pointers below.
static mut SYSTEM: Discipline =
    Discipline { memoryf: Some(system::memory), exceptf: None, round: 1 << 16, size: 0 };
static mut FROM_HEAP: Discipline =
    Discipline { memoryf: Some(heap_memory), exceptf: None, round: 0, size: 0 };

static HEAP_DATA: Data = Data::new(abi::MTBEST, false, 0x766d_6865_6170_2e2e);
pub static HEAP: Region = Region::new(abi::MTBEST, system_discipline(), &HEAP_DATA, abi::SHARE);

pub const fn system_discipline() -> *mut Discipline {
    &raw mut SYSTEM
}

pub const fn heap_discipline() -> *mut Discipline {
    &raw mut FROM_HEAP
}

extern "C" fn heap_memory(
    _: *const c_void,
    start: usize,
    from: usize,
    to: usize,
    _: *mut Discipline,
) -> usize {
    let result = match (from, to) {
        (0, 0) => None,
        (0, _) => HEAP.allocate(to, 0, Site::default()),
        (_, 0) => HEAP.free(start, Site::default()).then_some(start),
        _ => HEAP.resize(start, to, 0, Site::default()),
    };
    result.unwrap_or(0)
}

const fn pointer<T>(to: &'static T) -> AtomicPtr<T> {
    AtomicPtr::new(std::ptr::from_ref(to).cast_mut())
}

macro_rules! methods {
    ($($name:ident = $flag:expr),*) => {$(
        #[unsafe(no_mangle)]
        static $name: AtomicPtr<MethodName> = pointer(&MethodName { meth: $flag });
    )*};
}
methods!(
    Vmbest = abi::MTBEST,
    Vmlast = abi::MTLAST,
    Vmpool = abi::MTPOOL,
    Vmdebug = abi::MTDEBUG,
    Vmprofile = abi::MTPROFILE
);

#[unsafe(no_mangle)]
static Vmheap: AtomicPtr<Region> = pointer(&HEAP);
#[unsafe(no_mangle)]
pub static Vmregion: AtomicPtr<Region> = pointer(&HEAP);
#[unsafe(no_mangle)]
static Vmdcsystem: AtomicPtr<Discipline> = AtomicPtr::new(system_discipline());
#[unsafe(no_mangle)]
static Vmdcsbrk: AtomicPtr<Discipline> = AtomicPtr::new(system_discipline());
#[unsafe(no_mangle)]
static Vmdcheap: AtomicPtr<Discipline> = AtomicPtr::new(heap_discipline());
