//! The settings in the environment.

use crate::failure::complain;

const DEFAULT_SIZE: usize = 512 << 20;
/// A quarter of the core's largest heap, which leaves room to move a block of this size.
const MAX_SIZE: usize = 256 << 30;

/// The bytes that each PE may allocate.
pub fn symmetric_size() -> Result<usize, String> {
    for name in ["SHMEM_SYMMETRIC_SIZE", "SMA_SYMMETRIC_SIZE", "SHMEM_SYMMETRIC_HEAP_SIZE"] {
        let text = std::env::var_os(name).unwrap_or_default();
        let text = text.to_string_lossy();
        if text.trim().is_empty() {
            continue;
        }
        return match parse(text.trim()) {
            Some(size) if size <= MAX_SIZE => Ok(size),
            Some(_) => Err(format!("{name}={text} is too large: the most is {}g", MAX_SIZE >> 30)),
            None => Err(format!("{name}={text} is not a size such as 512m or 1.5g")),
        };
    }
    Ok(DEFAULT_SIZE)
}

/// Says what the environment asks to be told.
pub fn announce(size: usize) {
    let is_set = |name: &str| {
        ["SHMEM_", "SMA_"].iter().any(|prefix| std::env::var_os(format!("{prefix}{name}")).is_some())
    };
    if is_set("VERSION") {
        complain(concat!("OpenSHMEM 1.4, from shm_alloc ", env!("CARGO_PKG_VERSION")));
    }
    if is_set("INFO") {
        complain(format_args!(
            "SHMEM_SYMMETRIC_SIZE is {size} bytes per PE. SHMEM_VERSION prints the version, and SHMEM_INFO this."
        ));
    }
}

/// The longest number at the start, times the unit that follows it. The rest is ignored.
fn parse(text: &str) -> Option<usize> {
    let (number, rest) = (1..=text.len()).rev().find_map(|end| {
        let (number, rest) = text.split_at_checked(end)?;
        Some((number.parse::<f64>().ok()?, rest))
    })?;
    let unit = rest.trim_start().chars().next().and_then(|unit| "kmgt".find(unit.to_ascii_lowercase()));
    let bytes = number * unit.map_or(1, |index| 1024u64 << (10 * index)) as f64;
    (bytes >= 0.0).then_some(bytes.ceil() as usize)
}
