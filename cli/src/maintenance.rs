//! `check`, `recover` and `trim`: a heap's health.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use shm_alloc::{Creation, Error, Heap, OpenError, Options, ProcessStats, Recovery, Stats};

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

/// The surveys of a file's heaps, each with its position, if all are sound.
fn verify(path: &Path) -> Result<Vec<(u64, Survey)>, Failure> {
    let verify_one = |position| {
        let heap = target::look(path, position)?;
        progress::during("checking", |report| heap.check_with_progress(report))
            .map_err(|damage| Failure::heap(path, OpenError::Damaged(damage)))?;
        Ok((position, Survey::count(path, &heap)))
    };
    target::positions(path)?.into_iter().map(verify_one).collect()
}

/// What some work reported of a heap, between two looks. Attaching recovers too, so the report may
/// be only a part of the gain.
struct Change<T> {
    before: Survey,
    report: T,
    after: Survey,
}

/// Does `work` on each heap of a sound file.
fn change<T>(
    path: &Path,
    label: &str,
    work: impl Fn(&Heap, &dyn Fn(u64, u64)) -> Result<T, Error>,
) -> Result<Vec<Change<T>>, Failure> {
    let change_one = |(position, before)| {
        let mut options = Options::new();
        options.creation(Creation::OpenExisting).file_position(position);
        let report = progress::during(label, |report| -> Result<T, OpenError> {
            Ok(work(&options.open(path)?, report)?)
        });
        let report = report.map_err(|error| Failure::heap(path, error))?;
        Ok(Change { before, report, after: Survey::take_at(path, position)? })
    };
    // Acting on damaged metadata could discard live data.
    verify(path)?.into_iter().map(change_one).collect()
}

fn conclude(path: &Path, verdict: &str) -> Outcome {
    writeln!(io::stdout(), "{}: {verdict}", text::path(path))?;
    Ok(ExitCode::SUCCESS)
}

impl Check {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let heaps = verify(&path)?;
        let has_dead = heaps.iter().any(|(_, survey)| survey.needs_recovery());
        let hint = if has_dead { "; a process has died, so run shm-alloc recover" } else { "" };
        let total = |value: fn(&Stats) -> u64| heaps.iter().map(|(_, survey)| value(&survey.stats)).sum();
        let bytes = size(total(|stats| stats.live_bytes));
        let blocks = count(total(|stats| stats.live_blocks), "block");
        conclude(&path, &format!("sound, with {bytes} live in {blocks}{hint}"))
    }
}

impl Recover {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let changes = change(&path, "recovering", |heap, _| heap.recover())?;
        let gain = |seen: &dyn Fn(&Survey) -> u64, reported: fn(&Recovery) -> u64| {
            let of_one = |Change { before, report, after }: &Change<Recovery>| {
                seen(before).saturating_sub(seen(after)).max(reported(report))
            };
            changes.iter().map(of_one).collect::<Vec<u64>>().into_iter()
        };
        let of_dead = |value: fn(&ProcessStats) -> u64| move |survey: &Survey| survey.gone().map(value).sum();
        // A process is attached to every heap of the file.
        let processes = gain(&of_dead(|_| 1), |report| report.processes).max().unwrap_or(0);
        let blocks = gain(&of_dead(|process| process.owned_blocks), |report| report.owned_blocks).sum();
        let owned: u64 = gain(&of_dead(|process| process.owned_bytes), |report| report.owned_bytes).sum();
        let lost: u64 = gain(&|survey| survey.stats.lost_bytes, |report| report.lost_bytes).sum();
        let mut verdict = match processes + owned + lost {
            0 => "recovered 0 bytes: no dead process was found".to_owned(),
            _ => format!(
                "recovered {} from {}: {} in {}, and {} that was lost",
                exact_size(owned + lost),
                count(
                    processes,
                    if changes.iter().any(|change| change.before.needs_recovery()) {
                        "dead process"
                    } else {
                        "finished process"
                    }
                ),
                size(owned),
                count(blocks, "owned block"),
                size(lost),
            ),
        };
        if changes.iter().any(|change| !change.report.complete) {
            verdict += "; a stopped or busy process kept it from finishing, so run it again later";
        }
        conclude(&path, &verdict)
    }
}

impl Trim {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let changes = change(&path, "trimming", |heap, report| heap.trim_with_progress(report))?;
        let total = |value: fn(&Change<u64>) -> u64| changes.iter().map(value).sum::<u64>();
        let before = total(|change| change.before.stats.resident_bytes);
        let after = total(|change| change.after.stats.resident_bytes);
        let returned = total(|change| change.report);
        let returned = exact_size(before.saturating_sub(after).max(returned));
        conclude(
            &path,
            &format!("returned {returned} to the system; resident {}, was {}", size(after), size(before)),
        )
    }
}
