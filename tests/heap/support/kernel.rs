//! Memory as the kernel sees it.

use std::ptr::{NonNull, null_mut};
pub use test_support::page_size;

use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, Rlimit, setrlimit};
use shm_alloc::Heap;

/// Zeroed, writable pages that forked children share.
pub struct Pages(NonNull<[u8]>);

// SAFETY: it only hands out the address range.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn shared(len: usize) -> Self {
        // SAFETY: a new mapping, wherever there is room.
        let start = unsafe {
            mm::mmap_anonymous(null_mut(), len, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED)
        };
        Self(NonNull::slice_from_raw_parts(NonNull::new(start.unwrap().cast()).unwrap(), len))
    }

    pub fn memory(&self) -> NonNull<[u8]> {
        self.0
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: mapped in `shared`, and the tests drop what refers into it first.
        unsafe { mm::munmap(self.0.cast().as_ptr(), self.0.len()) }.unwrap();
    }
}

/// The addresses in the line of `/proc/self/smaps` that begins a mapping.
fn range_in(line: &str) -> Option<std::ops::Range<usize>> {
    let (start, end) = line.split(' ').next()?.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

/// The value of `field` in `/proc/self/smaps`, for the mapping that holds the heap's last byte, and
/// so all its blocks.
pub fn smaps(heap: &Heap, field: &str) -> String {
    let address = heap.mapping().addr().get() + heap.mapping().len() - 1;
    let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    let mut lines =
        maps.lines().skip_while(|line| !range_in(line).is_some_and(|range| range.contains(&address)));
    lines.find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap().trim().to_owned()
}

/// The length of those mappings of the heap whose `VmFlags` satisfy `counts`.
pub fn mapped_bytes(heap: &Heap, counts: impl Fn(&str) -> bool) -> usize {
    let whole = heap.mapping().addr().get()..heap.mapping().addr().get() + heap.mapping().len();
    let (mut len, mut total) = (0, 0);
    for line in std::fs::read_to_string("/proc/self/smaps").unwrap().lines() {
        if let Some(range) = range_in(line) {
            len = if whole.contains(&range.start) { range.len() } else { 0 };
        } else if line.strip_prefix("VmFlags:").is_some_and(&counts) {
            total += len;
        }
    }
    total
}

/// As [`smaps`], for a field that is a size.
pub fn smaps_bytes(heap: &Heap, field: &str) -> usize {
    smaps(heap, field).trim_end_matches(" kB").parse::<usize>().unwrap() << 10
}

/// The space that the heap's file takes.
pub fn file_bytes(heap: &Heap) -> usize {
    rustix::fs::fstat(heap.fd().unwrap()).unwrap().st_blocks as usize * 512
}

/// Whether a request for `bytes` is bound to fail. If it is not, this says that it is skipped.
pub fn lacks_memory_for(bytes: usize) -> bool {
    let machine = rustix::system::sysinfo();
    let lacks = (machine.totalram + machine.totalswap) * u64::from(machine.mem_unit) < bytes as u64;
    if !lacks {
        test_support::skip("the machine has memory for a request that is meant to fail");
    }
    lacks
}

pub fn limit(resource: Resource, most: u64) {
    setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) }).unwrap();
}

/// For a child that is meant to crash.
pub fn forgo_core_dump() {
    limit(Resource::Core, 0);
}

/// Makes a child of root an ordinary user, if there is one to become. Returns whether it is one now.
pub fn drop_privileges() -> bool {
    const NOBODY: libc::uid_t = 65534;
    // SAFETY: none of these takes memory.
    unsafe { libc::geteuid() != 0 || libc::setuid(NOBODY) == 0 && libc::prctl(libc::PR_SET_DUMPABLE, 1) == 0 }
}
