//! Counts files, lines and bytes through a shared heap.
//!
//! Producer processes put each line in the heap and queue its offset. A consumer process reads and
//! frees the lines. Folders are read as by `find -type f`, so links inside them are not followed.
//! `SHM_SIZE` sets the size of the heap, which has no name and ends with the last process.
//!
//! ```text
//! cargo run --release --example pipeline -- [PATH...]
//! ```

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::{ExitStatusExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use shm_alloc::{Error, Heap, Options, Queue, ShmBox};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A longer line travels in pieces. Every heap here has blocks this large, and the queue fits in one.
const PIECE: usize = 64 << 10;
const QUEUE_CAPACITY: usize = 4000;

const NAP: Duration = Duration::from_micros(200);
const PATIENCE: u32 = 25_000;

/// Relaxed throughout: the totals are read after the processes have ended.
#[derive(Default, zerocopy::FromBytes)]
#[repr(C)]
struct Progress {
    next_file: AtomicUsize,
    unreadable: AtomicU64,
    files: AtomicU64,
    lines: AtomicU64,
    bytes: AtomicU64,
}
shm_alloc::fingerprint!(Progress { next_file, unreadable, files, lines, bytes });

struct Pipeline<'h> {
    heap: &'h Heap,
    /// Lines, and an empty message for the end of each file.
    queue: Queue<'h, [u8]>,
    progress: &'h Progress,
}

impl Pipeline<'_> {
    /// As `wc` does, it carries on without a file that it cannot read.
    fn skip(&self, path: &Path, error: &io::Error) {
        complain(&format!("{}: {error}", path.display()));
        self.progress.unreadable.fetch_add(1, Relaxed);
    }

    fn gather(&self, path: PathBuf, files: &mut Vec<PathBuf>) {
        if !path.is_dir() {
            return files.push(path);
        }
        let entries = fs::read_dir(&path).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in entries.inspect_err(|error| self.skip(&path, error)).unwrap_or_default() {
            match entry.file_type() {
                Ok(kind) if kind.is_file() => files.push(entry.path()),
                Ok(kind) if kind.is_dir() => self.gather(entry.path(), files),
                Ok(_) => {}
                Err(error) => self.skip(&entry.path(), &error),
            }
        }
    }

    fn produce(&self, files: &[PathBuf]) -> Result {
        let mut line = Vec::new();
        while let Some(path) = files.get(self.progress.next_file.fetch_add(1, Relaxed)) {
            let Ok(file) = File::open(path).inspect_err(|error| self.skip(path, error)) else { continue };
            let mut reader = BufReader::with_capacity(PIECE, file);
            loop {
                line.clear();
                if let Err(error) = reader.by_ref().take(PIECE as u64).read_until(b'\n', &mut line) {
                    self.skip(path, &error);
                    break;
                }
                self.send(&line)?;
                if line.is_empty() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// While the heap is full, it waits for the consumer to free something.
    fn send(&self, line: &[u8]) -> std::result::Result<(), Error> {
        let mut naps_in_vain = 0;
        loop {
            match ShmBox::from_slice(self.heap, line) {
                Err(Error::OutOfMemory) if naps_in_vain < PATIENCE => std::thread::sleep(NAP),
                line => return Ok(self.queue.send(line?)?),
            }
            // If the queue stays empty, the heap has no room for this line at all.
            naps_in_vain = if self.queue.is_empty() { naps_in_vain + 1 } else { 0 };
        }
    }

    fn consume(&self) -> Result {
        let (mut files, mut lines, mut bytes) = (0, 0, 0);
        loop {
            let line = match self.queue.recv() {
                Err(Error::Closed) => break,
                line => line?,
            };
            files += u64::from(line.is_empty());
            lines += line.iter().filter(|&&byte| byte == b'\n').count() as u64;
            bytes += line.len() as u64;
        }
        self.progress.files.store(files, Relaxed);
        self.progress.lines.store(lines, Relaxed);
        self.progress.bytes.store(bytes, Relaxed);
        Ok(())
    }

    /// Runs the processes to their end. If one fails, the others die as this process ends.
    fn run(&self, files: &[PathBuf], producers: usize) -> Result {
        let consumer = spawn(|| self.consume())?;
        for _ in 0..producers {
            spawn(|| self.produce(files))?;
        }
        for ended in 1..=producers + 1 {
            let mut status = 0;
            // SAFETY: `status` is writable.
            let child = unsafe { libc::wait(&raw mut status) };
            if child < 0 {
                return Err(io::Error::last_os_error().into());
            }
            if status != 0 {
                let role = if child == consumer { "the consumer" } else { "a producer" };
                return Err(format!("{role} failed ({})", ExitStatus::from_raw(status)).into());
            }
            if ended == producers {
                self.queue.close();
            }
        }
        Ok(())
    }
}

/// One write, so that the messages of several processes do not mix.
fn complain(message: &str) {
    let _ = io::stderr().write_all(format!("pipeline: {message}\n").as_bytes());
}

/// Runs `work` in a child process, which dies if this one ends first.
fn spawn(work: impl FnOnce() -> Result) -> io::Result<libc::pid_t> {
    let parent = std::process::id();
    // SAFETY: this process has one thread and holds no box, and the child never returns.
    unsafe {
        match libc::fork() {
            -1 => Err(io::Error::last_os_error()),
            0 => {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                let failed = parent_id() != parent
                    || work().inspect_err(|error| complain(&error.to_string())).is_err();
                libc::_exit(failed.into())
            }
            child => Ok(child),
        }
    }
}

fn count() -> Result<bool> {
    let mut paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    if paths.is_empty() {
        paths.push(Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    }
    let mut options = Options::from_env()?;
    let mut heap = options.anonymous()?;
    if heap.max_alloc() < PIECE {
        heap = options.max_alloc(PIECE as u64).anonymous()?;
    }
    let progress = heap.find_or_create("progress", Progress::default)?;
    let pipeline =
        Pipeline { heap: &heap, queue: Queue::find_or_create(&heap, "lines", QUEUE_CAPACITY)?, progress };

    let (start, mut files) = (Instant::now(), Vec::new());
    paths.into_iter().for_each(|path| pipeline.gather(path, &mut files));
    let producers = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 4);
    pipeline.run(&files, producers)?;
    let seconds = start.elapsed().as_secs_f64();

    let [files, lines, bytes, unreadable] =
        [&progress.files, &progress.lines, &progress.bytes, &progress.unreadable]
            .map(|total| total.load(Relaxed));
    // SAFETY: the other processes have ended, and this one is done with both objects.
    unsafe {
        Queue::<[u8]>::destroy(&heap, "lines")?;
        heap.free(heap.remove_root("progress")?.unwrap_or_default())?;
    }
    heap.check()?;
    let (left, mut out) = (heap.stats(), io::stdout());
    writeln!(out, "{files} files, {lines} lines, {bytes} bytes")?;
    writeln!(
        out,
        "{producers} producers and 1 consumer took {seconds:.3} s: {:.0} lines/s, {:.1} MB/s",
        lines as f64 / seconds,
        bytes as f64 / seconds / 1e6
    )?;
    let verdict = if left.live_blocks == 0 { "empty again" } else { "NOT empty" };
    writeln!(out, "the heap is {verdict}: {} live blocks, {} live bytes", left.live_blocks, left.live_bytes)?;
    Ok(unreadable == 0 && left.live_blocks == 0)
}

fn main() -> ExitCode {
    match count().inspect_err(|error| complain(&error.to_string())) {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
