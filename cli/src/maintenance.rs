//! `check`, `recover` and `trim`: a heap's health.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use shm_alloc::{Creation, Error, Heap, OpenError, Options, ProcessStats};

use crate::failure::{Failure, Outcome};
use crate::progress;
use crate::survey::Survey;
use crate::target::{self, Target};
use crate::text::{self, count, exact_size, size};

/// Verify a heap: exit 0 if it is sound, 1 if damaged, 2 if it could not look
///
/// It only reads, and names the first fault. What dead processes left behind is no damage.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc check /dev/shm/app.heap && ./server")]
pub struct Check {
    #[command(flatten)]
    target: Target,
}

/// Bring back what dead processes held, while the others keep running
///
/// It frees the blocks that they owned, and what they had cached or in hand. Their plain blocks stay. A damaged heap
/// is refused.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc recover /dev/shm/app.heap")]
pub struct Recover {
    #[command(flatten)]
    target: Target,
}

/// Return free pages to the system, while others allocate
///
/// A heap that a process has prefaulted keeps them all. A damaged heap is refused.
#[derive(Args)]
#[command(after_help = "Examples:\n  shm-alloc trim /dev/shm/app.heap")]
pub struct Trim {
    #[command(flatten)]
    target: Target,
}

/// The survey of a heap that is sound.
fn verify(path: &Path) -> Result<Survey, Failure> {
    let heap = target::look(path)?;
    progress::during("checking", |report| heap.check_with_progress(report))
        .map_err(|damage| Failure::heap(path, OpenError::Damaged(damage)))?;
    Survey::take(path)
}

/// Does `work` on a sound heap, between two looks. Attaching recovers too, so what `work` itself
/// reports may be only a part of the gain.
fn change<T>(
    path: &Path,
    label: &str,
    work: impl FnOnce(&Heap, &dyn Fn(u64, u64)) -> Result<T, Error>,
) -> Result<(Survey, T, Survey), Failure> {
    // Acting on damaged metadata could discard live data.
    let before = verify(path)?;
    let result = progress::during(label, |report| -> Result<T, OpenError> {
        Ok(work(&Options::new().creation(Creation::OpenExisting).open(path)?, report)?)
    });
    Ok((before, result.map_err(|error| Failure::heap(path, error))?, Survey::take(path)?))
}

fn conclude(path: &Path, verdict: &str) -> Outcome {
    writeln!(io::stdout(), "{}: {verdict}", text::path(path))?;
    Ok(ExitCode::SUCCESS)
}

impl Check {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let survey = verify(&path)?;
        let hint =
            if survey.needs_recovery() { "; a process has died, so run shm-alloc recover" } else { "" };
        let (bytes, blocks) = (size(survey.stats.live_bytes), count(survey.stats.live_blocks, "block"));
        conclude(&path, &format!("sound, with {bytes} live in {blocks}{hint}"))
    }
}

impl Recover {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let (before, report, after) = change(&path, "recovering", |heap, _| heap.recover())?;
        let gain = |value: fn(&ProcessStats) -> u64, reported: u64| {
            let [before, after] = [&before, &after].map(|survey| survey.dead().map(value).sum::<u64>());
            before.saturating_sub(after).max(reported)
        };
        let processes = gain(|_| 1, report.processes);
        let blocks = gain(|process| process.owned_blocks, report.owned_blocks);
        let owned = gain(|process| process.owned_bytes, report.owned_bytes);
        let lost = before.stats.lost_bytes.saturating_sub(after.stats.lost_bytes).max(report.lost_bytes);
        let mut verdict = match processes + owned + lost {
            0 => "recovered 0 bytes: no dead process was found".to_owned(),
            _ => format!(
                "recovered {} from {}: {} in {}, and {} that was lost",
                exact_size(owned + lost),
                count(processes, "dead process"),
                size(owned),
                count(blocks, "owned block"),
                size(lost),
            ),
        };
        if !report.complete {
            verdict += "; a stopped or busy process kept it from finishing, so run it again later";
        }
        conclude(&path, &verdict)
    }
}

impl Trim {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let (before, returned, after) =
            change(&path, "trimming", |heap, report| heap.trim_with_progress(report))?;
        let [before, after] = [before, after].map(|survey| survey.stats.resident_bytes);
        let returned = exact_size(before.saturating_sub(after).max(returned));
        conclude(
            &path,
            &format!("returned {returned} to the system; resident {}, was {}", size(after), size(before)),
        )
    }
}
