//! `watch`: the summary and the map, again and again.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;

use crate::failure::Outcome;
use crate::survey::Survey;
use crate::target::Target;
use crate::{keyboard, map, summary, terminal};

/// Show the summary and the map, refreshed until q or Ctrl-C
///
/// It only reads. On a terminal it fits both to the window; elsewhere it prints one whole frame after another.
#[derive(Args)]
#[command(after_help = "\
Examples:
  shm-alloc watch /dev/shm/app.heap
  shm-alloc watch --interval 60 --count 10 > heap.log")]
pub struct Watch {
    #[command(flatten)]
    target: Target,
    /// The pause between frames
    #[arg(short = 'n', long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// Stop after this many frames
    #[arg(short, long, value_name = "FRAMES", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or("write a number of seconds above 0, such as 2 or 0.5")
}

impl Watch {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        for frame in 0..self.count.unwrap_or(u64::MAX) {
            if frame > 0 && keyboard::pause(self.interval) {
                break;
            }
            // Opened anew each time, so that it follows a heap that is replaced and keeps none alive.
            let (survey, areas) = Survey::with_areas(&path)?;
            let (width, height) = terminal::size();
            if terminal::can_redraw(&io::stdout()) {
                // The cursor rests on the last line.
                let height = height - 1;
                let mut lines = summary::brief(&survey, height * 3 / 5);
                lines.push(String::new());
                lines.extend(map::draw(&areas, width, height.saturating_sub(lines.len())));
                lines.truncate(height);
                terminal::redraw(&lines)?;
            } else {
                let gap = vec![String::new()];
                terminal::print(
                    &[summary::full(&survey), gap.clone(), map::draw(&areas, width, height), gap].concat(),
                )?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
