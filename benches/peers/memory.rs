//! The driver's own memory, which comes from none of the allocators under test.

use std::io::Read;
use std::sync::atomic::AtomicU64;

/// A value for which all-zero bytes are valid.
///
/// # Safety
/// That must be so, and the type must need no drop.
pub unsafe trait Zeroable {}

// SAFETY: zero is the null pointer.
unsafe impl Zeroable for *mut u64 {}
// SAFETY: an integer.
unsafe impl Zeroable for AtomicU64 {}

/// Zeroed, resident values that last as long as the process. Forked workers share them.
pub fn zeroed<T: Zeroable>(count: usize) -> &'static mut [T] {
    let bytes = size_of::<T>().checked_mul(count).expect("table too large");
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
    // SAFETY: the mapping is new, page-aligned, zeroed and never unmapped.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), bytes.max(1), access, flags, -1, 0);
        assert_ne!(start, libc::MAP_FAILED, "no memory for the driver's tables");
        std::slice::from_raw_parts_mut(start.cast(), count)
    }
}

/// The resident set of this process in bytes.
pub fn resident() -> f64 {
    statm()[0]
}

/// The part of that which is in no file and in none of the driver's tables.
pub fn anonymous() -> f64 {
    let [resident, shared] = statm();
    resident - shared
}

/// The resident and the shared bytes of this process. Allocates nothing.
fn statm() -> [f64; 2] {
    let mut text = [0; 128];
    let length = std::fs::File::open("/proc/self/statm").and_then(|mut file| file.read(&mut text));
    let text = str::from_utf8(&text[..length.expect("/proc is mounted")]).ok();
    let pages = |field| text.and_then(|text| text.split(' ').nth(field)?.parse::<f64>().ok());
    // SAFETY: takes no pointer. (rustix's `page_size` crashes under Valgrind.)
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    [1, 2].map(|field| pages(field).expect("statm holds numbers") * page_size as f64)
}
