//! A core: zeroed memory that forked children share, and its lock.

use std::ffi::{CStr, OsStr, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr::NonNull;

use rustix::mm::{self, MapFlags, ProtFlags};

use crate::error::{CORE, Failure};
use crate::lock::Lock;

/// The largest core or pool. The heap under such a pool is the largest that there is.
pub const MAX_SIZE: usize = 16 << 30;

/// Room before the memory, in which an area that was given to C describes itself. It keeps the
/// memory aligned for a quota.
const LEAD: usize = 128;
const _: () = assert!(size_of::<Area>() <= LEAD);

pub struct Area {
    mapping: NonNull<c_void>,
    pub size: usize,
    pub lock: Lock,
}

/// The original keeps its lock in a file beside `file`, so callers expect a bad path to fail.
fn check_directory(file: &CStr) -> Result<(), Failure> {
    let path = file.to_bytes();
    let Some(slash) = path.iter().rposition(|&byte| byte == b'/') else { return Ok(()) };
    rustix::fs::stat(OsStr::from_bytes(&path[..=slash]))
        .map(drop)
        .map_err(Failure::of_call("cannot use the directory of the file"))
}

impl Area {
    pub fn new(size: usize, file: Option<&CStr>) -> Result<Self, Failure> {
        if !(1..=MAX_SIZE).contains(&size) {
            return Err(Failure::system(CORE, "the size is out of range", libc::EINVAL));
        }
        file.map_or(Ok(()), check_directory)?;
        let lock = Lock::new()?;
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::NORESERVE);
        // SAFETY: a new mapping at an address of the kernel's choice.
        let mapping = unsafe { mm::mmap_anonymous(std::ptr::null_mut(), LEAD + size, access, flags) }
            .and_then(|start| NonNull::new(start).ok_or(rustix::io::Errno::NOMEM))
            .map_err(Failure::of_call("cannot map the memory"))?;
        Ok(Self { mapping, size, lock })
    }

    #[inline(always)]
    pub fn memory(&self) -> *mut c_void {
        self.mapping.as_ptr().wrapping_byte_add(LEAD)
    }

    /// Leaves the area to be found by the address of its memory, here and in forked children.
    pub fn into_memory(self) -> *mut c_void {
        let memory = self.memory();
        // SAFETY: the lead is aligned, long enough and unused.
        unsafe { self.mapping.cast::<Self>().write(self) };
        memory
    }

    /// # Safety
    /// `memory` is null, or came from `into_memory` and is still mapped.
    pub unsafe fn at<'a>(memory: *const c_void) -> Option<&'a Self> {
        // SAFETY: by this function's contract. Nobody writes to the lead again.
        (!memory.is_null()).then(|| unsafe { &*memory.byte_sub(LEAD).cast() })
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        // SAFETY: the mapping is this area's.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr(), LEAD + self.size) };
    }
}
