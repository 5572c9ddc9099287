//! What one process does with one allocator. Each job returns named figures.

mod cache;
mod density;
mod handoff;
mod many_threads;
pub mod probes;
mod replay;
mod slowest_call;
mod workloads;

use crate::heap::Heap;
use crate::options::Options;
use crate::random::Sizes;
use crate::{Figures, Result, artifacts};

pub fn run(job: &str, heap: &Heap, options: &Options) -> Result<Figures> {
    if let Some(fill) = options.fill {
        probes::fill(heap, options.capacity, fill);
    }
    Ok(match job {
        "cc1" | "python3" => replay::run(heap, options, &artifacts::trace(job)?)?,
        "handoff" => handoff::run::<64>(heap, options, &Sizes::new(16, 1024)),
        "batches" => handoff::run::<4096>(heap, options, &Sizes::new(64, 64)),
        "cache" => cache::run(heap, options)?,
        "density" => density::run(heap, options)?,
        "short-threads" => many_threads::short_lived(heap, options.threads.unwrap_or(3000))?,
        "live-threads" => many_threads::long_lived(heap, options, options.threads.unwrap_or(1000))?,
        "slowest" => slowest_call::run(heap, options)?,
        "failing" => probes::failing(heap, options.capacity),
        "open" => probes::open(heap)?,
        "metadata" => probes::metadata(heap, options.size),
        "shifting" => probes::shifting(heap),
        _ => workloads::run(job, heap, options)?,
    })
}
