//! Looking at a heap and looking after it. These calls may allocate private memory and wait, so
//! they are not for signal handlers.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{self, Mode, OFlags};

use super::Heap;
use crate::core::Wait;
use crate::core::format::Unit;
use crate::segment::HeapFile;
use crate::{Area, Block, Damage, Error, Offset, OpenError, Recovery, Stats};

impl Heap {
    /// Counts what the heap holds: exactly if it is quiet, approximately if it is busy. It only
    /// reads, and takes time in proportion to the memory in use.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// heap.allocate(1000)?;
    /// let stats = heap.stats();
    /// assert_eq!((stats.live_blocks, stats.live_bytes, stats.attached()), (1, 1024, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn stats(&self) -> Stats {
        self.lift_quarantine();
        let mut stats = self.core().inspect().stats();
        stats.resident_bytes = self.file_bytes().unwrap_or(stats.resident_bytes);
        stats
    }

    /// How many requests of any process were ever refused for their size or for lack of memory. Those that a
    /// cache answered by evicting count too.
    pub fn refused_requests(&self) -> u64 {
        // Relaxed: it is only shown.
        self.core().header().refusals.load(Relaxed)
    }

    fn file_bytes(&self) -> Option<u64> {
        self.segment().file()?.resident_bytes()
    }

    /// The live blocks in address order. Blocks that come or go meanwhile may or may not be listed.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.lift_quarantine();
        self.core().inspect().blocks()
    }

    /// The live block that contains `offset`, at its start or further in.
    pub fn block_at(&self, offset: Offset) -> Result<Block, Error> {
        self.core()
            .inspect()
            .block_at(offset.get())
            .and_then(|block| self.refuse_quarantined(block.offset).map(|()| block))
    }

    /// A map of the heap: areas that cover all its room for blocks, in address order.
    pub fn areas(&self) -> impl Iterator<Item = Area> {
        self.lift_quarantine();
        self.core().inspect().areas()
    }

    /// Verifies every invariant of the metadata, and names the first fault. It only reads. Memory
    /// lost to a kill is no fault; a fault in a part that keeps changing may be missed.
    pub fn check(&self) -> Result<(), Damage> {
        self.check_with_progress(|_, _| {})
    }

    /// As [`check`](Self::check), telling `progress` the steps done and the steps in all.
    pub fn check_with_progress(&self, progress: impl FnMut(u64, u64)) -> Result<(), Damage> {
        self.core().inspect().check(progress)?;
        self.check_roots()?;
        self.check_structures()
    }

    /// Brings back what dead processes cached, owned or had in hand, while the others keep running.
    /// It takes nothing from a live or stopped process but the free blocks in its cache.
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().anonymous()?;
    /// assert!(heap.recover()?.complete);
    /// assert_eq!(heap.stats().lost_bytes, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn recover(&self) -> Result<Recovery, Error> {
        Ok(self.core().reaper().recover(self.process()?, Wait::Briefly))
    }

    /// Returns free pages to the system while others allocate, and says by how many bytes the heap
    /// shrank. A heap that some process has prefaulted, or that lies in supplied memory, keeps all.
    pub fn trim(&self) -> Result<u64, Error> {
        self.trim_with_progress(|_, _| {})
    }

    /// As [`trim`](Self::trim), telling `progress` the steps done and the steps in all.
    pub fn trim_with_progress(&self, progress: impl FnMut(u64, u64)) -> Result<u64, Error> {
        let resident = || self.file_bytes().unwrap_or_else(|| self.core().inspect().backed_bytes());
        let caller = self.caller_as_is()?;
        let before = resident();
        self.lift_quarantine();
        self.note_stray_pages();
        self.core().trim(caller, progress);
        Ok(before.saturating_sub(resident()))
    }

    /// Reading a hole of a file in memory takes a page. So a debugger or a scanner may have left pages in
    /// units that the heap has never used, or has trimmed.
    fn note_stray_pages(&self) {
        let (layout, backing) = (self.core().layout(), self.core().backing());
        let Some(file) = self.segment().file().filter(|file| file.is_in_memory()) else { return };
        let mut from = layout.data + layout.first;
        while let Some(at) = file.next_touched(from).filter(|&at| at < layout.len) {
            let unit = Unit::of(at - layout.data);
            if backing.note_stray(unit).is_err() {
                break;
            }
            from = layout.data + Unit(unit.0 + 1).offset();
        }
    }

    /// Writes the heap to its disk and waits. After a power loss the file is as it was at this
    /// call, provided that nobody changed the heap during or after it.
    pub fn flush(&self) -> io::Result<()> {
        // On Linux either covers the pages that mappings have dirtied, in every process.
        let sync = || match self.segment().file().map(HeapFile::fd) {
            Some(Some(fd)) => fs::fsync(fd),
            Some(None) => self.segment().mapping.sync(),
            None => Ok(()),
        };
        Ok(rustix::io::retry_on_intr(sync)?)
    }

    /// Removes a heap's file, be it sound or damaged. It refuses a file that is no heap and, unless
    /// `force` is set, a heap that is open for writing. Those attached would keep their heap.
    pub fn remove(path: impl AsRef<Path>, force: bool) -> Result<(), OpenError> {
        let path = path.as_ref();
        let file = HeapFile::open(path, OFlags::RDONLY, Mode::empty())?;
        match file.examine() {
            Ok(_) if file.is_empty() => return Err(OpenError::NotAHeap),
            Ok(_) | Err(OpenError::Damaged(_) | OpenError::Truncated { .. } | OpenError::Version { .. }) => {}
            Err(error) => return Err(error),
        }
        if !force && file.is_in_use() != Some(false) {
            return Err(OpenError::InUse);
        }
        fs::unlink(path).map_err(OpenError::system("remove the file"))
    }
}
