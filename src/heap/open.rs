//! Opening a heap on each kind of backing.

use std::os::fd::AsFd;
use std::path::Path;
use std::ptr::NonNull;
use std::time::Duration;

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::assemble::Arrival;
use super::{Creation, Heap, Options};
use crate::core::{Geometry, Layout, MAX_CAPACITY, Placement};
use crate::error::OpenError;
use crate::segment::{
    Address, Backing, Found, HeapFile, MAX_POSITION, Mapping, Pages, Segment, page_size, sleep, wait_at_gate,
};
use crate::settings::is_on;
use crate::shape::{MIN_CAPACITY, UNIT_ORDER};

const DEFAULT_MODE: u32 = 0o600;

impl Options {
    /// Opens the heap in the file at `path`. The file stays until someone removes it. A file that
    /// holds anything else is refused and left as it is.
    ///
    /// A heap of format 1 is upgraded in place, on any backing, unless a program of that release has
    /// it open. A [read-only](Self::read_only) opener leaves it, and sees its blocks as they are now.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Heap, OpenError> {
        self.check_address()?;
        let mode = self.mode.unwrap_or(DEFAULT_MODE);
        let path = path.as_ref();
        loop {
            let (file, is_new) = self.open_path(path, mode)?;
            let file = self.placed(file)?;
            let found = self.pass_gate(&file)?;
            // Growing a heap puts another file in its place.
            if self.creation == Creation::CreateNew || !file.is_replaced_at(path) {
                let again = || HeapFile::open(path, OFlags::RDWR, Mode::empty());
                if let Some(outcome) = self.complete(file, found, Some(mode), again, is_new.then_some(path)) {
                    return outcome;
                }
            }
        }
    }

    /// A later heap follows a complete one at the start of the file, and leaves no more than a stride before it.
    fn placed(&self, file: HeapFile) -> Result<HeapFile, OpenError> {
        if let Some(at @ 1..) = self.file_position {
            let follows = matches!(file.examine()?, Found::Heap { sealed: true, .. })
                && file.len().is_ok_and(|len| at <= len.next_multiple_of(Self::FILE_STRIDE));
            if !(follows && at.is_multiple_of(Self::FILE_STRIDE) && at < MAX_POSITION) {
                let problem = "no heap of the file can start there".into();
                return Err(OpenError::Setting { name: "file_position", problem });
            }
        }
        Ok(file.starting_at(self.file_position))
    }

    /// Attaches. If that fails for a heap that was not complete, it is undone through `again`, so that it
    /// spoils no later try. `None` if it was another's, and this opener can now make its own.
    fn complete(
        &self,
        file: HeapFile,
        found: Found,
        mode: Option<u32>,
        again: impl FnOnce() -> Result<HeapFile, OpenError>,
        new_name: Option<&Path>,
    ) -> Option<Result<Heap, OpenError>> {
        let outcome = self.attach_file(file, found, mode).and_then(|heap| self.finish(heap));
        let is_undone = outcome.is_err()
            && !self.read_only
            && !matches!(found, Found::Heap { sealed: true, .. })
            && again().and_then(|file| self.placed(file)).is_ok_and(|file| file.abandon(new_name));
        let is_retried =
            is_undone && matches!(found, Found::Heap { .. }) && self.creation == Creation::OpenOrCreate;
        (!is_retried).then_some(outcome)
    }

    /// Opens the heap in an open file or memfd. The descriptor stays the caller's, and the file
    /// keeps its permissions unless a [`mode`](Self::mode) is set.
    ///
    /// ```
    /// let first = shm_alloc::Options::new().anonymous()?;
    /// let block = first.allocate(64)?;
    /// let second = shm_alloc::Options::new().open_fd(first.fd().unwrap())?;
    /// assert_eq!(second.usable_size(block)?, 64);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open_fd(&self, fd: impl AsFd) -> Result<Heap, OpenError> {
        self.check_address()?;
        let borrow =
            || HeapFile::borrow(fd.as_fd(), !self.read_only).map_err(OpenError::system("use the descriptor"));
        loop {
            let file = self.placed(borrow()?)?;
            let may_be_growing = file.is_gate_closed() && file.links() != Some(0);
            let found = self.pass_gate(&file)?;
            if may_be_growing && file.links() == Some(0) {
                return Err(OpenError::system(
                    "use the descriptor of a file that was just replaced or removed",
                )(Errno::STALE));
            }
            if let Some(outcome) = self.complete(file, found, self.mode, borrow, None) {
                return outcome;
            }
        }
    }

    /// Creates a heap with no name. Forked children share it, as does whoever is given its
    /// [descriptor](Heap::fd), and it ends with the last of them.
    ///
    /// If `RLIMIT_FSIZE` forbids a file of that length, it has no descriptor, and is like [supplied
    /// memory](Self::open_memory): it cannot be trimmed, and knows its processes by their pids.
    pub fn anonymous(&self) -> Result<Heap, OpenError> {
        self.check_address()?;
        let file = HeapFile::anonymous().map_err(OpenError::system("create a memfd"))?;
        match self.attach_file(file, Found::Blank, self.mode) {
            Err(error) if error.errno() == libc::EFBIG => self.without_file(Pages::Shared, Backing::Foreign),
            heap => self.finish(heap?),
        }
    }

    /// Creates a heap in private memory, of which a forked child gets its own copy. A call that
    /// succeeds does not use the program's allocator, so the heap can serve as one.
    pub fn private(&self) -> Result<Heap, OpenError> {
        self.check_address()?;
        self.without_file(Pages::Private, Backing::Private)
    }

    fn without_file(&self, pages: Pages<'_>, backing: Backing) -> Result<Heap, OpenError> {
        self.may_create()?;
        let layout = Layout::new(self.geometry()?);
        let mapping = self.map(&layout, self.address, pages)?;
        let arrival = Arrival { layout, sealed: false, created: true, outdated: false };
        self.finish(self.attach(Segment::new(mapping, backing), arrival)?)
    }

    /// Opens the heap in page-aligned memory that the caller supplies, such as a System V segment.
    /// A new heap takes its size from the memory, of which metadata needs about a fifth and 1 MiB.
    /// Its largest block is at least a quarter of the rest.
    ///
    /// Memory that is all zeros counts as holding no heap, and processes may race to create one in
    /// it. [`Creation::CreateNew`] instead overwrites whatever is there that is not a heap.
    ///
    /// # Safety
    /// `memory` is readable and writable while the heap lives, and nothing else changes it except
    /// inside live blocks. If it starts with 40 zero bytes, it is all zeros or the creation is
    /// `CreateNew`. With `CreateNew`, nobody else opens it during this call.
    pub unsafe fn open_memory(&self, memory: NonNull<[u8]>) -> Result<Heap, OpenError> {
        let (start, len) = (memory.cast::<u8>(), memory.len() as u64);
        if !start.addr().get().is_multiple_of(page_size()) {
            return Err(OpenError::UnalignedAddress);
        }
        let widest = widest_within(len)?;
        // SAFETY: the memory is aligned and longer than the header, by the two tests above.
        let words = unsafe { start.cast().as_ref() };
        let mut found = Found::in_memory(words, len);
        if self.creation == Creation::CreateNew
            && matches!(found, Ok(Found::Blank) | Err(OpenError::NotAHeap))
        {
            self.may_create()?;
            let metadata = Layout::new(self.narrow(widest)?).data;
            // SAFETY: inside the memory, which nobody else uses yet.
            unsafe { start.write_bytes(0, metadata as usize) };
            found = Ok(Found::Blank);
        }
        let (arrival, _) = self.arrive(found?, || {
            let won = Found::begin_in_memory(words, self.narrow(widest)?);
            Ok((won, Found::in_memory(words, len)?))
        })?;
        // SAFETY: by this function's contract; the heap was found to fit in the memory.
        let mapping = unsafe { Mapping::foreign(start, arrival.layout.len as usize) };
        self.finish(self.attach(Segment::new(mapping, Backing::Foreign), arrival)?)
    }

    fn check_address(&self) -> Result<(), OpenError> {
        match self.address {
            Address::At { start, .. } if start == 0 || !start.is_multiple_of(page_size()) => {
                Err(OpenError::UnalignedAddress)
            }
            _ => Ok(()),
        }
    }

    fn may_create(&self) -> Result<(), OpenError> {
        if self.read_only || self.creation == Creation::OpenExisting {
            Err(OpenError::NotFound)
        } else {
            Ok(())
        }
    }

    /// Also returns whether there was no file.
    fn open_path(&self, path: &Path, mode: u32) -> Result<(HeapFile, bool), OpenError> {
        let access = if self.read_only { OFlags::RDONLY } else { OFlags::RDWR };
        let create = |flags: OFlags| {
            self.may_create()?;
            // Bad settings must not leave a file behind.
            if matches!(self.file_position, Some(1..)) {
                return Err(OpenError::NotFound);
            }
            self.geometry()?;
            HeapFile::open(path, access | OFlags::CREATE | flags, Mode::from_raw_mode(mode))
                .map(|file| (file, true))
        };
        if self.creation == Creation::CreateNew && !matches!(self.file_position, Some(1..)) {
            return create(OFlags::EXCL);
        }
        let mut tries = 0..50;
        loop {
            let result = match HeapFile::open(path, access, Mode::empty()) {
                Err(OpenError::NotFound) => create(OFlags::empty()),
                result => result.map(|file| (file, false)),
            };
            // Another user's umask may shut us out until that creator has set the exact mode.
            let refused = result.as_ref().is_err_and(|error| error.errno() == libc::EACCES);
            if !refused || tries.next().is_none() {
                return result;
            }
            if !fs::stat(path).is_ok_and(|stat| stat.st_size == 0) {
                tries = 0..0;
            }
            sleep(Duration::from_millis(2));
        }
    }

    /// Decides what to do about what was found. `begin` starts a creation, and returns whether it
    /// won and what is there now. Also returns the recorded address.
    fn arrive(
        &self,
        found: Found,
        begin: impl FnOnce() -> Result<(bool, Found), OpenError>,
    ) -> Result<(Arrival, usize), OpenError> {
        let (created, found) = match found {
            Found::Blank => self.may_create().and_then(|()| begin())?,
            found => (false, found),
        };
        match found {
            Found::Heap { .. } if self.creation == Creation::CreateNew && !created => {
                Err(OpenError::AlreadyExists)
            }
            Found::Heap { geometry, sealed, address, outdated } if sealed || !self.read_only => {
                Ok((Arrival { layout: Layout::new(geometry), sealed, created, outdated }, address))
            }
            _ => Err(OpenError::NotFound),
        }
    }

    /// Waits until nobody is upgrading or growing the heap, and keeps it so until `finish`.
    fn pass_gate(&self, file: &HeapFile) -> Result<Found, OpenError> {
        wait_at_gate(|| {
            let found = file.examine()?;
            let passed = self.read_only
                || match found {
                    Found::Heap { outdated: true, .. } => file.close_gate(),
                    _ => file.share_gate(),
                };
            // A creation may have been undone meanwhile.
            passed
                .then(|| {
                    if matches!(found, Found::Heap { sealed: false, .. }) {
                        file.examine()
                    } else {
                        Ok(found)
                    }
                })
                .transpose()
        })
    }

    fn finish(&self, mut heap: Heap) -> Result<Heap, OpenError> {
        if let Some(file) = heap.segment().file() {
            file.leave_gate();
        }
        heap.apply_latency_options(self)?;
        heap.core().note_frontier();
        if heap.writable
            && heap.segment().file().is_some()
            && self.file_position.is_none()
            && is_on("SHM_TRACK")?
        {
            heap.start_tracking();
        }
        heap.set_purge_delay(self.purge_delay)
            .map_err(|source| OpenError::System { action: "start the thread for the purge delay", source })?;
        Ok(heap)
    }

    pub(super) fn attach_file(
        &self,
        file: HeapFile,
        found: Found,
        mode: Option<u32>,
    ) -> Result<Heap, OpenError> {
        let (arrival, recorded) = self.arrive(found, || {
            let geometry = self.geometry()?;
            if let Some(mode) = mode {
                // An empty file that another user prepared keeps the mode that they gave it.
                let _ = fs::fchmod(file.fresh_fd(), Mode::from_raw_mode(mode));
            }
            Ok((file.begin(geometry)?, file.examine()?))
        })?;
        if !arrival.sealed {
            file.extend(arrival.layout.len)?;
            file.back_header_page()?;
        }
        let at = |start: usize| match self.address {
            chosen @ Address::At { start: same, .. } if same == start => chosen,
            _ => Address::At { start, replace: 0 },
        };
        let pages = Pages::File(file.fresh_fd(), file.position(0));
        let follow = |recorded: usize| self.recorded_address && recorded != 0;
        let address = if follow(recorded) { at(recorded) } else { self.address };
        let mut mapping = self.map(&arrival.layout, address, pages)?;
        if !arrival.sealed {
            // A racing creator may have recorded another address first.
            let recorded = mapping.record_address();
            if follow(recorded) && recorded != mapping.start().addr().get() {
                drop(mapping);
                mapping = self.map(&arrival.layout, Address::At { start: recorded, replace: 0 }, pages)?;
            }
        }
        let is_on_disk = !file.is_in_memory();
        if is_on_disk {
            mapping.read_ahead(0..u64::MAX, false);
        }
        self.attach(Segment::new(mapping, Backing::File(file)), arrival).inspect(|heap| {
            if is_on_disk {
                heap.read_ahead_where_solid();
            }
        })
    }
}

/// The largest heap that fits in `len` bytes of supplied memory.
fn widest_within(len: u64) -> Result<Geometry, OpenError> {
    let geometry = |units: u64| Geometry::new(units << UNIT_ORDER, Placement::Packed);
    let fits = |units: u64| geometry(units).filter(|&geometry| Layout::new(geometry).len <= len);
    let (mut low, mut high) = (MIN_CAPACITY >> UNIT_ORDER, MAX_CAPACITY >> UNIT_ORDER);
    while low < high {
        let middle = (low + high).div_ceil(2);
        (low, high) = if fits(middle).is_some() { (middle, high) } else { (low, middle - 1) };
    }
    fits(low).ok_or_else(|| {
        let least = geometry(low).map_or(0, |geometry| Layout::new(geometry).len);
        OpenError::Setting {
            name: "memory",
            problem: format!("{len} bytes is too small: a heap needs {least}"),
        }
    })
}
