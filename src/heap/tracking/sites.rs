//! A call site as a record, in terms that hold after its process has gone: files and positions in them.

use std::ffi::{CStr, OsStr};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rustix::fs::Stat;
use zerocopy::IntoBytes;

use super::records::{Records, hash};
use crate::segment::callers::{for_each_frame, for_each_mapped_file};

/// Enough to get past the library's own, in a build that inlines nothing.
const FRAMES: usize = 32;
const TEXT_SHIFT: u32 = 48;
const TEXT_WORDS: usize = 64;

/// The live blocks that one program has made at one place, as listed by [`Heap::sites`](crate::Heap::sites).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    /// The executable. It and the frames are empty for the sites that the heap had no room to record.
    pub program: PathBuf,
    /// The calls that led there, innermost first. The first few are the library's own.
    pub frames: Vec<Frame>,
    /// The number of the blocks, which beyond some thousands in the heap is an estimate from a sample.
    pub live_blocks: u64,
    /// The room that they take, likewise.
    pub live_bytes: u64,
}

/// One of the calls of a [`Site`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Frame {
    /// A call in machine code.
    #[non_exhaustive]
    Code {
        /// The executable or library.
        file: PathBuf,
        /// A position in that file, within the instruction that made the call.
        position: u64,
        /// Whether the file is still there with the size and time that it had.
        unchanged: bool,
    },
    /// A call in the words of an interpreter.
    Text(Vec<u8>),
}

/// Passes the calling thread's frames to its argument, one to a line, unless it has nothing to say.
pub type Namer = fn(&mut dyn FnMut(&[u8]));

static NAMER: OnceLock<Namer> = OnceLock::new();

/// Has an interpreter say where each tracked block is made, in place of the machine's stack. The first call counts.
pub fn name_sites(namer: Namer) {
    let _ = NAMER.set(namer);
}

fn stamp_of(stat: &Stat) -> u64 {
    hash(1, [stat.st_size as u64, stat.st_mtime as _, stat.st_mtime_nsec as _])
}

/// A long text is cut short. If it is `a_path`, the record has a stamp of that file.
fn keep_text(records: Records<'_>, text: &[u8], a_path: bool) -> u64 {
    let mut words = [0u64; TEXT_WORDS];
    let (bytes, len) = (words[1..].as_mut_bytes(), text.len().min(8 * (TEXT_WORDS - 1) - 1));
    bytes[..len].copy_from_slice(&text[..len]);
    let path = CStr::from_bytes_until_nul(bytes).ok().filter(|_| a_path);
    words[0] = path.and_then(|path| rustix::fs::stat(path).ok()).map_or(0, |stat| stamp_of(&stat));
    records.keep(&words[..=len.div_ceil(8)])
}

/// The number of the caller's site.
pub fn here(records: Records<'_>) -> u64 {
    /// The sites that this process has recorded: a hash of the table and the frames, above the number. Relaxed: one word.
    static KNOWN: [AtomicU64; 4096] = [const { AtomicU64::new(0) }; _];
    let (mut addresses, mut depth, mut text) = ([0; FRAMES], 0, None);
    NAMER.get().inspect(|namer| namer(&mut |frames| text = Some(keep_text(records, frames, false))));
    if text.is_none() {
        for_each_frame(&mut |frame| {
            (addresses[depth], depth) = (frame.return_address().saturating_sub(1), depth + 1);
            if depth < FRAMES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
    }
    let now = || SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_nanos() as u64);
    let key = hash(records.identity(now), addresses[..depth].iter().map(|&at| at as u64).chain(text)) >> 16;
    let known = &KNOWN[key as usize % KNOWN.len()];
    if let word = known.load(Relaxed)
        && word >> 16 == key
    {
        return word & 0xffff;
    }
    let site = record(records, &addresses[..depth], text);
    known.store(key << 16 | site, Relaxed);
    site
}

fn record(records: Records<'_>, addresses: &[usize], text: Option<u64>) -> u64 {
    let (mut words, mut program) = ([0; 1 + FRAMES], [0; 8 * TEXT_WORDS]);
    let len = rustix::fs::readlinkat_raw(rustix::fs::CWD, c"/proc/self/exe", &mut program[..]).unwrap_or(0);
    words[0] = keep_text(records, &program[..len], false);
    if let Some(text) = text {
        return records.keep(&[words[0], text << TEXT_SHIFT]);
    }
    for_each_mapped_file(|mapped, position, path| {
        for (word, address) in
            words[1..].iter_mut().zip(addresses).filter(|(_, address)| mapped.contains(address))
        {
            *word = keep_text(records, path, true) << TEXT_SHIFT
                | (position + (address - mapped.start) as u64 + 1);
        }
    });
    records.keep(&words[..=addresses.len()])
}

pub fn read(records: Records<'_>, site: u64, live_blocks: u64, live_bytes: u64) -> Site {
    let text = |number: u64| {
        let words = records.get(number);
        let bytes =
            words.get(1..).unwrap_or_default().as_bytes().iter().copied().take_while(|&byte| byte != 0);
        (words.first().copied(), Vec::from_iter(bytes))
    };
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let frames = |&word: &u64| match (text(word >> TEXT_SHIFT), (word % (1 << TEXT_SHIFT)).checked_sub(1)) {
        ((None, _), _) => Vec::new(),
        ((_, lines), None) => {
            lines.split(|&byte| byte == b'\n').map(|line| Frame::Text(line.to_vec())).collect()
        }
        ((stamp, file), Some(position)) => {
            let unchanged = rustix::fs::stat(path(&file)).ok().map(|stat| stamp_of(&stat)) == stamp;
            vec![Frame::Code { file: path(&file), position, unchanged }]
        }
    };
    let words = records.get(site);
    let program = path(&text(words.first().copied().unwrap_or(0)).1);
    Site {
        program,
        frames: words.iter().skip(1).take(FRAMES).flat_map(frames).collect(),
        live_blocks,
        live_bytes,
    }
}
