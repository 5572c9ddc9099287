//! What the kernel says about the machine and this process.

use std::fs;
use std::path::Path;

/// The number after `name` at the start of a line of a file.
fn figure(path: impl AsRef<Path>, name: &str) -> Option<usize> {
    let text = fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// Whether `bytes` more of memory are to be had. A memfd has no limit of its own, so reserving
/// more than there is would call the out-of-memory killer rather than fail.
pub fn has_room(bytes: usize) -> bool {
    // Reading the figures takes longer than reserving less than this.
    const WORTH_ASKING: usize = 1 << 20;
    if bytes < WORTH_ASKING {
        return true;
    }
    let system = |name: &str| figure("/proc/meminfo", name).map(|kib| kib << 10);
    let swap = system("SwapFree:").unwrap_or(0);
    system("MemAvailable:").into_iter().chain(room_in_cgroup()).all(|room| bytes <= room + swap)
}

/// The least that is left under any limit of the process's control groups, with file caches as free.
fn room_in_cgroup() -> Option<usize> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = Path::new("/sys/fs/cgroup").join(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let room = |group: &Path| {
        let limit = figure(group.join("memory.max"), "")?;
        let cached = |list: &str| figure(group.join("memory.stat"), list).unwrap_or(0);
        let used = figure(group.join("memory.current"), "")?;
        Some(limit.saturating_sub(used.saturating_sub(cached("active_file ") + cached("inactive_file "))))
    };
    group.ancestors().filter_map(room).min()
}

/// Whether the kernel refuses to overcommit. Only then can touching a hole in a memfd raise SIGBUS.
pub fn accounts_strictly() -> bool {
    figure("/proc/sys/vm/overcommit_memory", "") == Some(2)
}

/// Whether this process is known to have more threads than the caller.
pub fn has_other_threads() -> bool {
    figure("/proc/self/status", "Threads:").is_some_and(|threads| threads > 1)
}
