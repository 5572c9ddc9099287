//! Opening, adjusting and closing regions.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null;
use std::sync::atomic::Ordering::SeqCst;

use shm_alloc_compat::{address, errno};

use super::status;
use crate::abi::{self, Discipline, MethodName};
use crate::region::Region;
use crate::registry::{self, REGISTRY};
use crate::shared::{self, Mapped, Release};
use crate::standard::HEAP;
use crate::{lifecycle, malloc};

#[unsafe(no_mangle)]
unsafe extern "C" fn vmopen(
    discipline: *mut Discipline,
    method: Option<&MethodName>,
    flags: c_int,
) -> *const Region {
    // SAFETY: by the contract of the interface.
    method.and_then(|method| unsafe { lifecycle::open(discipline, method.meth, flags) }).unwrap_or(null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn vmclose(region: *const Region) -> c_int {
    let is_listed = registry::with_entry(region as usize, |_| ()).is_some();
    // SAFETY: a listed region is open, and the caller gives it up.
    status(
        is_listed
            && unsafe { if (*region).is_mapped { shared::close(region) } else { lifecycle::close(region) } },
    )
}

#[unsafe(no_mangle)]
extern "C" fn vmclear(region: Option<&Region>) -> c_int {
    // The C library's own blocks, and the handles of other regions, must outlive the call.
    let has_tenants = || malloc::is_started() || REGISTRY.acquire().is_none_or(|entries| !entries.is_empty());
    status(region.is_some_and(|region| !(std::ptr::eq(region, &HEAP) && has_tenants()) && region.clear()))
}

#[unsafe(no_mangle)]
extern "C" fn vmcompact(region: Option<&Region>) -> c_int {
    status(region.is_some_and(Region::compact))
}

#[unsafe(no_mangle)]
extern "C" fn vmset(region: Option<&Region>, flags: c_int, on: c_int) -> c_int {
    let before = region.map_or(-1, |region| region.set_flags(flags, on != 0));
    if flags != 0 && region.is_some_and(|region| std::ptr::eq(region, &HEAP)) {
        malloc::adjust_gate();
    }
    if on != 0 && flags & abi::SHARE != 0 {
        registry::with_entry(region.map_or(0, Region::address), |entry| entry.joins_fork = true);
    }
    before
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmdisc(region: Option<&Region>, new: *mut Discipline) -> *mut Discipline {
    // SAFETY: by the contract of the interface.
    region.map_or(std::ptr::null_mut(), |region| unsafe { region.change_discipline(new) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vmmopen(file: *const c_char, project: c_int, size: isize) -> *const Region {
    // SAFETY: by the contract of the interface.
    let path = (!file.is_null()).then(|| OsStr::from_bytes(unsafe { CStr::from_ptr(file) }.to_bytes()));
    let arguments = path.zip(usize::try_from(size).ok()).ok_or(libc::EINVAL);
    arguments.and_then(|(path, size)| shared::open(path.as_ref(), project, size)).unwrap_or_else(|code| {
        errno::set(code);
        null()
    })
}

#[unsafe(no_mangle)]
extern "C" fn vmmvalue(region: Option<&Region>, key: c_int, value: usize, operation: c_int) -> usize {
    let writes = matches!(operation, abi::MMSET | abi::MMADD);
    let cell = region.and_then(Mapped::of).and_then(|mapped| mapped.value(key, writes));
    // SeqCst: callers publish blocks through values and count on them as they would on a lock.
    cell.map_or(0, |cell| match operation {
        abi::MMGET => cell.load(SeqCst),
        abi::MMSET => {
            cell.store(value, SeqCst);
            value
        }
        abi::MMADD => cell.fetch_add(value, SeqCst).wrapping_add(value),
        _ => 0,
    })
}

#[unsafe(no_mangle)]
extern "C" fn vmmrelease(region: Option<&Region>, remove: c_int) {
    if let Some(mapped) = region.and_then(Mapped::of) {
        mapped.release_on_close(if remove > 0 { Release::Remove } else { Release::Unmap });
    }
}

#[unsafe(no_mangle)]
extern "C" fn vmmcleanup(region: Option<&Region>) -> Option<&Region> {
    vmmrelease(region, 1);
    region.filter(|region| region.is_mapped)
}

#[unsafe(no_mangle)]
extern "C" fn vmmaddress(size: usize) -> usize {
    address::find_free(size, 0).unwrap_or(0)
}
