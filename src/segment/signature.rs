//! Telling a heap from any other file, and turning an empty file into one.
//!
//! Creation takes no lock. Every step may be repeated, and racing creators write the same bytes in
//! all but one, so whoever comes next finishes what a stopped or killed creator began:
//!
//! 1. write the signature;
//! 2. write the header's last byte, which extends the file and can never shrink it;
//! 3. compare-and-swap the geometry, which decides the race;
//! 4. set the length that this geometry implies;
//! 5. format the metadata (`Core::format`), and write the seal.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use memmap2::MmapOptions;
use rustix::fs::{self, FileType};
use rustix::io::{pread, pwrite, retry_on_intr};
use zerocopy::IntoBytes;

use super::HeapFile;
use crate::core::header::{FIRST_VERSION, FORMAT_VERSION, UPGRADING, seal_of};
use crate::core::{Geometry, Layout, header};
use crate::error::OpenError;

const MAGIC: [u8; 8] = *b"\x89SHMHEAP";

/// The magic number, the version in the machine's byte order, and four zeros.
const SIGNATURE: [u8; 16] = {
    let (magic, version) = (MAGIC, FORMAT_VERSION.to_ne_bytes());
    let mut bytes = [0; 16];
    let (first, rest) = bytes.split_at_mut(8);
    first.copy_from_slice(&magic);
    rest.split_at_mut(4).0.copy_from_slice(&version);
    bytes
};

/// The bytes that say what a file is: signature, geometry, seal and address.
const PREFIX: usize = header::FILE_ID as usize;

/// What a file or a piece of memory holds.
#[derive(Clone, Copy, Debug)]
pub enum Found {
    /// Nothing, or the first steps of a creation.
    Blank,
    Heap {
        geometry: Geometry,
        /// Whether creation is complete.
        sealed: bool,
        /// Where the creator mapped it, or 0.
        address: usize,
        /// Whether it has format 1, or is half upgraded.
        outdated: bool,
    },
}

/// Puts the current version in place of one that can be upgraded, and says whether it did. The rest
/// of the prefix means the same in all of them.
fn update_version(prefix: &mut [u8]) -> bool {
    let version = prefix.get_mut(MAGIC.len()..).and_then(|rest| rest.first_chunk_mut());
    let outdated = version.filter(|bytes| matches!(u32::from_ne_bytes(**bytes), FIRST_VERSION | UPGRADING));
    outdated.map(|bytes| *bytes = FORMAT_VERSION.to_ne_bytes()).is_some()
}

impl Found {
    /// Judges by the first bytes of something `len` bytes long. `len` was read after them.
    fn parse(prefix: &[u8], outdated: bool, len: u64) -> Result<Self, OpenError> {
        if prefix.is_empty() {
            return Ok(Self::Blank);
        }
        if !prefix.starts_with(&MAGIC) {
            return Err(OpenError::NotAHeap);
        }
        let word = |at: u64| {
            prefix
                .get(at as usize..)
                .and_then(|rest| rest.first_chunk())
                .map(|bytes| u64::from_ne_bytes(*bytes))
        };
        if !prefix.starts_with(&SIGNATURE) {
            return Err(match prefix[MAGIC.len()..].first_chunk().map(|bytes| u32::from_ne_bytes(*bytes)) {
                Some(found) if found != FORMAT_VERSION => OpenError::Version { found },
                _ if prefix.len() < SIGNATURE.len() => OpenError::Truncated { len, expected: header::BYTES },
                _ => OpenError::damaged("the signature is malformed"),
            });
        }
        // In step 2, ext4 may extend the file up to the last byte before it writes that byte.
        let unbegun = [header::GEOMETRY, header::SEAL].map(word) == [Some(0); 2]
            && (header::BYTES - 1..=header::BYTES).contains(&len);
        if prefix.len() == SIGNATURE.len() || unbegun {
            return Ok(Self::Blank);
        }
        let (Some(packed), Some(seal), Some(address), true) =
            (word(header::GEOMETRY), word(header::SEAL), word(header::ADDRESS), len >= header::BYTES)
        else {
            return Err(OpenError::Truncated { len, expected: header::BYTES });
        };
        let geometry = Geometry::unpack(packed)
            .filter(|_| seal == 0 || seal == seal_of(packed))
            .ok_or(OpenError::damaged("the geometry in the header is invalid"))?;
        let expected = Layout::new(geometry).len;
        if len < expected && (seal != 0 || len != header::BYTES) {
            return Err(OpenError::Truncated { len, expected });
        }
        Ok(Self::Heap { geometry, sealed: seal != 0, address: address as usize, outdated })
    }

    /// Judges memory by its header. Memory whose first word is not the magic number is no heap.
    pub fn in_memory(words: &[AtomicU64; PREFIX / 8], len: u64) -> Result<Self, OpenError> {
        let mut prefix = [0; PREFIX];
        // Acquire, last word first: pairs with the creator's Release of each in the opposite order.
        for (bytes, word) in prefix.chunks_exact_mut(8).zip(words).rev() {
            bytes.copy_from_slice(&word.load(Acquire).to_ne_bytes());
        }
        let outdated = update_version(&mut prefix);
        let begun = prefix[SIGNATURE.len()..].iter().any(|&byte| byte != 0);
        let blank = !begun && prefix.iter().zip(SIGNATURE).all(|(&byte, signed)| byte == 0 || byte == signed);
        if blank { Ok(Self::Blank) } else { Self::parse(&prefix, outdated, len) }
    }

    /// Steps 1 and 3 in blank memory. Returns whether `geometry` won.
    pub fn begin_in_memory(words: &[AtomicU64; PREFIX / 8], geometry: Geometry) -> bool {
        for (word, bytes) in words.iter().zip(SIGNATURE.as_chunks().0) {
            word.swap(u64::from_ne_bytes(*bytes), AcqRel);
        }
        propose(&words[header::GEOMETRY as usize / 8], geometry)
    }
}

fn propose(word: &AtomicU64, geometry: Geometry) -> bool {
    // AcqRel: pairs with the Acquire in `in_memory`. In a file, system calls order the readers.
    word.compare_exchange(0, geometry.pack(), AcqRel, Acquire).is_ok()
}

impl HeapFile {
    /// Reads what the file holds, without changing it.
    pub fn examine(&self) -> Result<Found, OpenError> {
        let fd = self.fresh_fd();
        let stat = || fs::fstat(fd).map_err(OpenError::system("examine the file"));
        match FileType::from_raw_mode(stat()?.st_mode) {
            FileType::RegularFile => {}
            kind => return Err(OpenError::not_a_file(kind)),
        }
        let read = || {
            let mut prefix = [0; PREFIX];
            let len = retry_on_intr(|| pread(fd, &mut prefix[..], self.position(0)))
                .map_err(OpenError::system("read the file"))?;
            Ok::<_, OpenError>((prefix, len))
        };
        // A read can overlap a creator's step, so it counts once a second read agrees.
        loop {
            let (mut prefix, len) = read()?;
            let size = self.len().map_err(OpenError::system("examine the file"))?;
            if read()? == (prefix, len) {
                let outdated = update_version(&mut prefix[..len]);
                return Found::parse(&prefix[..len], outdated, size);
            }
            if !prefix.starts_with(&MAGIC) && len > 0 {
                return Err(OpenError::NotAHeap);
            }
        }
    }

    /// Steps 1 to 3 in a blank file. Returns whether `geometry` won.
    pub fn begin(&self, geometry: Geometry) -> Result<bool, OpenError> {
        if self.is_on_hugetlbfs() {
            // Its files take no `write`, and a mapping of one reserves its whole length.
            let reason =
                "a heap cannot lie on hugetlbfs; put it on a tmpfs and ask for huge pages when opening it";
            return Err(OpenError::HugePages { reason: reason.into() });
        }
        within_file_limit(self.position(Layout::new(geometry).len))?;
        let fd = self.fresh_fd();
        // Aligned, so within one page: a fault between two would let the kernel write a part.
        let signature = u128::from_ne_bytes(SIGNATURE);
        for (bytes, at) in [(signature.as_bytes(), 0), (&[0], header::BYTES - 1)] {
            retry_on_intr(|| pwrite(fd, bytes, self.position(at)))
                .map_err(OpenError::system("write the header"))?;
        }
        // A file system with small blocks has left a hole between the two writes.
        if let Err(error @ rustix::io::Errno::NOSPC) = self.allocate(0..header::BYTES, header::BYTES) {
            return Err(OpenError::system("write the header")(error));
        }
        let page = MmapOptions::new().offset(self.position(0)).len(header::BYTES as usize).map_raw(&fd);
        let page = page.map_err(|source| OpenError::System { action: "map the header", source })?;
        // SAFETY: the word is aligned, inside the page, and only ever accessed atomically.
        Ok(propose(
            unsafe { AtomicU64::from_ptr(page.as_mut_ptr().add(header::GEOMETRY as usize).cast()) },
            geometry,
        ))
    }

    /// Where a page is larger than the header, a store into the header needs space for all of it.
    pub fn back_header_page(&self) -> Result<(), OpenError> {
        let page = super::page_size() as u64;
        match self.allocate(header::BYTES..page, page) {
            Err(error @ rustix::io::Errno::NOSPC) => Err(OpenError::system("write the header")(error)),
            _ => Ok(()),
        }
    }

    /// Step 4. Everyone who gets here sets the same length.
    pub fn extend(&self, len: u64) -> Result<(), OpenError> {
        let (fd, end) = (self.fresh_fd(), self.position(len));
        within_file_limit(end)?;
        // Where another heap may follow, a creator that comes late must not cut that off.
        let lengthen =
            || match self.origin.map(|_| fs::fallocate(fd, fs::FallocateFlags::empty(), end - 1, 1)) {
                None | Some(Err(rustix::io::Errno::OPNOTSUPP)) if self.len()? < len => fs::ftruncate(fd, end),
                None | Some(Err(rustix::io::Errno::OPNOTSUPP)) => Ok(()),
                Some(result) => result,
            };
        retry_on_intr(lengthen).map_err(OpenError::system("set the file's length"))
    }

    /// Undoes a creation that has failed, unless anyone else has had a part in the heap. `name` is given
    /// if the file was made for it, and is then removed. Returns whether the file holds nothing now.
    pub fn abandon(&self, name: Option<&Path>) -> bool {
        // An opener takes two tokens.
        let mut tokens = [0; 8];
        let is_unused = self.close_gate()
            && self.is_in_use() == Some(false)
            && pread(self.fresh_fd(), &mut tokens, self.position(header::TOKENS)).is_ok();
        let is_gone = is_unused
            && match (self.examine(), name.filter(|name| self.is_at(name) && !name.is_symlink())) {
                (Ok(_), Some(name)) if u64::from_ne_bytes(tokens) <= 2 => fs::unlink(name).is_ok(),
                // Nobody can have a block in it, and no reader maps it.
                (Ok(Found::Heap { sealed: false, .. }), _) => {
                    fs::ftruncate(self.fresh_fd(), self.position(0)).is_ok()
                }
                _ => false,
            };
        self.leave_gate();
        is_gone
    }
}

/// Passing the limit would raise SIGXFSZ.
fn within_file_limit(len: u64) -> Result<(), OpenError> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the call fills `limit`, or leaves it if a sandbox refuses, which rustix does not allow for.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    match limit.rlim_cur < len {
        true => Err(OpenError::system("make the file within RLIMIT_FSIZE")(rustix::io::Errno::FBIG)),
        false => Ok(()),
    }
}
