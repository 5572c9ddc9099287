//! A line of progress on the terminal, for work that turns out to be long.

use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::terminal;

/// Work that ends sooner shows nothing.
const TICK: Duration = Duration::from_millis(200);
const UNKNOWN: u64 = u64::MAX;
const BAR: usize = 25;

/// Runs `work`, which may report its steps done and its steps in all. If it does not, the line
/// shows only the time.
pub fn during<T>(label: &str, work: impl FnOnce(&dyn Fn(u64, u64)) -> T) -> T {
    if terminal::can_redraw(&io::stderr()) { show(io::stderr(), label, work) } else { work(&|_, _| {}) }
}

fn show<T>(mut out: impl Write + Send, label: &str, work: impl FnOnce(&dyn Fn(u64, u64)) -> T) -> T {
    // Relaxed: the figure is only shown.
    let percent = &AtomicU64::new(UNKNOWN);
    let (working, ended) = mpsc::channel::<()>();
    // The work matters more than its line, so failures to draw are ignored.
    let draw = move || {
        let (start, mut drawn) = (Instant::now(), false);
        while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            let bar = match percent.load(Relaxed) {
                UNKNOWN => String::new(),
                percent => format!(" [{:BAR$}] {percent}%", "#".repeat(percent as usize * BAR / 100)),
            };
            let _ = write!(out, "\r{label}{bar} {:.1} s\x1b[K", start.elapsed().as_secs_f32());
            drawn = true;
        }
        if drawn {
            let _ = write!(out, "\r\x1b[K");
        }
    };
    thread::scope(|scope| {
        let _working = working;
        let _ = thread::Builder::new().spawn_scoped(scope, draw);
        work(&|done, all| percent.store((done * 100 / all.max(1)).min(100), Relaxed))
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn long_work_draws_a_line_and_wipes_it() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut seen = Vec::new();
        show(writer, "checking", |report| {
            report(2, 5);
            while !seen.ends_with(b"40%") {
                let mut byte = [0];
                reader.read_exact(&mut byte).unwrap();
                seen.extend(byte);
            }
        });
        reader.read_to_end(&mut seen).unwrap();
        let seen = String::from_utf8(seen).unwrap();
        assert!(seen.contains("\rchecking [##########    ") && seen.ends_with("\r\x1b[K"), "{seen:?}");
    }
}
