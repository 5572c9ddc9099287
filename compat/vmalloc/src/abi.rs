//! The constants and structures of `vmalloc.h`.

use std::ffi::{c_int, c_void};

pub const TRACE: c_int = 0o1;
pub const DBCHECK: c_int = 0o2;
pub const DBABORT: c_int = 0o4;
pub const SHARE: c_int = 0o10;
pub const MEMORYF: c_int = 0o20;
/// The flags that a caller may change.
pub const SETTABLE: c_int = TRACE | DBCHECK | DBABORT | SHARE;

pub const MTBEST: c_int = 0o100;
pub const MTPOOL: c_int = 0o200;
pub const MTLAST: c_int = 0o400;
pub const MTDEBUG: c_int = 0o1000;
pub const MTPROFILE: c_int = 0o2000;

pub const RSCOPY: c_int = 1;
pub const RSMOVE: c_int = 2;
pub const RSZERO: c_int = 4;

pub const OPEN: c_int = 1;
pub const ENDOPEN: c_int = 2;
pub const CLOSE: c_int = 3;
pub const ENDCLOSE: c_int = 4;
pub const DISC: c_int = 5;
pub const NOMEM: c_int = 6;
pub const BADADDR: c_int = -1;

pub const MMGET: c_int = 0;
pub const MMSET: c_int = 1;
pub const MMADD: c_int = 2;

/// The alignment of every block.
pub const ALIGN: usize = 16;

/// `Vmdisc_t`. Its functions take the region first. Addresses cross as integers of the same width.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Discipline {
    pub memoryf: Option<unsafe extern "C" fn(*const c_void, usize, usize, usize, *mut Self) -> usize>,
    pub exceptf: Option<unsafe extern "C" fn(*const c_void, c_int, usize, *mut Self) -> c_int>,
    pub round: usize,
    pub size: usize,
}

/// `Vmethod_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct MethodName {
    pub meth: c_int,
}

/// `Vmstat_t`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Stat {
    pub n_busy: c_int,
    pub n_free: c_int,
    pub s_busy: usize,
    pub s_free: usize,
    pub m_busy: usize,
    pub m_free: usize,
    pub n_seg: c_int,
    pub extent: usize,
    pub n_region: c_int,
    pub n_open: c_int,
    pub n_lock: c_int,
    pub n_probe: c_int,
    pub mode: c_int,
}

impl Stat {
    pub fn add_busy(&mut self, size: usize) {
        self.n_busy = self.n_busy.saturating_add(1);
        self.s_busy += size;
        self.m_busy = self.m_busy.max(size);
    }

    pub fn add_free(&mut self, count: usize, size: usize) {
        self.n_free = self.n_free.saturating_add(count.try_into().unwrap_or(c_int::MAX));
        self.s_free += count * size;
        self.m_free = self.m_free.max(size * count.min(1));
    }

    pub fn add_segment(&mut self, len: usize) {
        self.n_seg += 1;
        self.extent += len;
    }
}

/// Why a call on a region failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The region could not grow by this many bytes.
    NoMemory(usize),
    /// No live block starts at the address.
    BadAddress,
    /// The method does not allow it.
    Refused,
}
