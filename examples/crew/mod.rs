//! What the examples share: worker processes on an unnamed heap, and killing them.

use std::error::Error;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::process::{Child, Command};
use std::time::Duration;

use shm_alloc::{Heap, Options};

pub type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// Runs `parent` with a new heap or, in a process that a [`Worker`] started, `worker` with its role.
pub fn main(parent: impl FnOnce(&Heap) -> Outcome, worker: impl FnOnce(&Heap, &str) -> Outcome) -> Outcome {
    let Ok(role) = std::env::var("EXAMPLE_ROLE") else {
        return parent(&Options::new().size(256 << 20).anonymous()?);
    };
    let boss = parent_id();
    std::thread::spawn(move || {
        while parent_id() == boss {
            std::thread::sleep(Duration::from_millis(100));
        }
        std::process::exit(1)
    });
    worker(&Options::new().open_fd(std::io::stdin().as_fd())?, &role)
}

/// A process that runs this program in another role. Dropping it sends it SIGKILL, wherever it is.
pub struct Worker(Child);

impl Worker {
    pub fn start(heap: &Heap, role: &str) -> Outcome<Self> {
        let file = heap.fd().ok_or("the heap has no descriptor")?.try_clone_to_owned()?;
        Ok(Self(Command::new(std::env::current_exe()?).env("EXAMPLE_ROLE", role).stdin(file).spawn()?))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill();
        if self.0.wait().is_ok_and(|status| status.code().is_some()) {
            eprintln!("a worker ended before it was killed");
            std::process::exit(1);
        }
    }
}

/// The blocks that are live once the dead have been cleaned up after.
pub fn live_blocks(heap: &Heap) -> Outcome<u64> {
    heap.recover()?;
    heap.check()?;
    Ok(heap.stats().live_blocks)
}
