//! The choices with which a heap is opened.

use std::ptr::NonNull;
use std::time::Duration;

use crate::core::{Fit, Geometry, MAX_CAPACITY, MIN_ORDER, Placement};
use crate::error::OpenError;
use crate::segment::Address;
use crate::settings::{fit_from_env, parse_delay, parse_mode, parse_size, variable};
use crate::shape::MIN_CAPACITY;

const DEFAULT_SIZE: u64 = 1 << 30;

/// What to do about a heap that is, or is not, there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Creation {
    /// Use the heap that is there, or create one. An empty file counts as none.
    #[default]
    OpenOrCreate,
    /// Fail if there is no heap.
    OpenExisting,
    /// Fail if there is a heap or, for a path, any file.
    CreateNew,
}

/// A value, and the name by which the user gave it.
#[derive(Clone, Copy, Debug)]
struct Setting {
    name: &'static str,
    value: u64,
}

impl Setting {
    fn refuse<T>(self, problem: &str) -> Result<T, OpenError> {
        Err(OpenError::Setting { name: self.name, problem: format!("{} {problem}", self.value) })
    }

    fn order(self) -> Result<u32, OpenError> {
        match self.value.is_power_of_two() && self.value >= 1 << MIN_ORDER {
            true => Ok(self.value.ilog2()),
            false => self.refuse("is not a power of two from 16 up"),
        }
    }
}

/// How to open a [`Heap`](crate::Heap). Sizes and the mode apply to a new heap; an existing one
/// keeps its own.
///
/// ```
/// use shm_alloc::{Creation, Heap};
/// # let path = std::env::temp_dir().join(format!("options-{}.heap", std::process::id()));
/// let first = Heap::options().size(64 << 20).open(&path)?;
/// let second = Heap::options().creation(Creation::OpenExisting).open(&path)?;
/// assert!(first.created() && !second.created());
/// assert_eq!(second.capacity(), 64 << 20);
/// # Heap::remove(&path, true)?;
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    size: Setting,
    min_alloc: Option<Setting>,
    max_alloc: Option<Setting>,
    pub(super) mode: Option<u32>,
    pub(super) fit: Fit,
    pub(super) purge_delay: Option<Duration>,
    pub(super) creation: Creation,
    pub(super) read_only: bool,
    pub(super) address: Address,
    pub(super) recorded_address: bool,
    pub(super) prefault: bool,
    pub(super) lock: bool,
    pub(super) huge_pages: bool,
    pub(super) exclude_from_dumps: bool,
    pub(super) file_position: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// A heap of 1 GiB with mode 0600, created if need be, at any address.
    pub const fn new() -> Self {
        Self {
            size: Setting { name: "size", value: DEFAULT_SIZE },
            min_alloc: None,
            max_alloc: None,
            mode: None,
            fit: Fit::Pow2,
            purge_delay: None,
            creation: Creation::OpenOrCreate,
            read_only: false,
            address: Address::Any,
            recorded_address: false,
            prefault: false,
            lock: false,
            huge_pages: false,
            exclude_from_dumps: false,
            file_position: None,
        }
    }

    /// The defaults, changed by `SHM_SIZE`, `SHM_MIN_ALLOC`, `SHM_MAX_ALLOC`, `SHM_MODE`, `SHM_FIT` and
    /// `SHM_PURGE_DELAY`. An empty variable counts as unset.
    pub fn from_env() -> Result<Self, OpenError> {
        let size = |name: &'static str| {
            variable(name)
                .map(|text| parse_size(name, &text).map(|value| Setting { name, value }))
                .transpose()
        };
        let defaults = Self::new();
        Ok(Self {
            size: size("SHM_SIZE")?.unwrap_or(defaults.size),
            min_alloc: size("SHM_MIN_ALLOC")?,
            max_alloc: size("SHM_MAX_ALLOC")?,
            mode: variable("SHM_MODE").map(|text| parse_mode("SHM_MODE", &text)).transpose()?,
            fit: fit_from_env()?,
            purge_delay: variable("SHM_PURGE_DELAY")
                .map_or(Ok(None), |text| parse_delay("SHM_PURGE_DELAY", &text))?,
            ..defaults
        })
    }

    /// The capacity in bytes, from 1 MiB to 1 TiB. A heap takes memory only as it is used.
    pub fn size(&mut self, bytes: u64) -> &mut Self {
        self.size = Setting { name: "size", value: bytes };
        self
    }

    /// The smallest block, a power of two. The default is 16 bytes.
    pub fn min_alloc(&mut self, bytes: u64) -> &mut Self {
        self.min_alloc = Some(Setting { name: "minimum block size", value: bytes });
        self
    }

    /// A cap on the largest block, a power of two. Without one, that is at least half the heap,
    /// and nearly all of it under a tight [`fit`](Self::fit).
    pub fn max_alloc(&mut self, bytes: u64) -> &mut Self {
        self.max_alloc = Some(Setting { name: "maximum block size", value: bytes });
        self
    }

    /// How this opener's requests are rounded up. The default is [`Fit::Pow2`].
    ///
    /// ```
    /// let heap = shm_alloc::Options::new().fit(shm_alloc::Fit::Tight).anonymous()?;
    /// assert_eq!(heap.usable_size(heap.allocate(136)?)?, 144);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn fit(&mut self, fit: Fit) -> &mut Self {
        self.fit = fit;
        self
    }

    /// Has free pages go back to the system by themselves, as by
    /// [`Heap::set_purge_delay`](crate::Heap::set_purge_delay). The default is `None`, for never.
    pub fn purge_delay(&mut self, delay: Option<Duration>) -> &mut Self {
        self.purge_delay = delay;
        self
    }

    /// The file's permission bits, exactly, whatever the umask.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = Some(mode);
        self
    }

    /// Whether to create the heap, open it, or do either.
    pub fn creation(&mut self, creation: Creation) -> &mut Self {
        self.creation = creation;
        self
    }

    /// Attaches to an existing heap without ever writing to it, which needs only read permission.
    /// Calls that would change it fail with [`Error::ReadOnly`](crate::Error::ReadOnly).
    pub fn read_only(&mut self, read_only: bool) -> &mut Self {
        self.read_only = read_only;
        self
    }

    /// Starts the [mapping](crate::Heap::mapping) at a page-aligned address, or fails if anything
    /// is mapped in that range. Programs that use the same address can share raw pointers.
    pub fn address(&mut self, address: usize) -> &mut Self {
        self.address = Address::At { start: address, replace: 0 };
        self
    }

    /// As [`address`](Self::address), but the heap replaces whatever is mapped in `reserved`, as
    /// with `MAP_FIXED`. Any part of it beyond that range must be vacant.
    ///
    /// # Safety
    /// Whenever these options open a heap, nothing uses the memory in `reserved`.
    pub unsafe fn replace_range(&mut self, reserved: NonNull<[u8]>) -> &mut Self {
        let replace = reserved.len() / crate::segment::page_size() * crate::segment::page_size();
        self.address = Address::At { start: reserved.cast::<u8>().expose_provenance().get(), replace };
        self
    }

    /// Maps an existing heap where its creator did, or fails if anything is mapped there. An
    /// [`address`](Self::address) then applies to a new heap only.
    pub fn recorded_address(&mut self, recorded: bool) -> &mut Self {
        self.recorded_address = recorded;
        self
    }

    /// Reserves and faults in the whole heap while opening, metadata included, which takes about
    /// 1.25 times its size. No allocation that succeeds in this process then makes a system call,
    /// and nobody can trim the heap while it is open here. A forked child takes its faults anew.
    pub fn prefault(&mut self, prefault: bool) -> &mut Self {
        self.prefault = prefault;
        self
    }

    /// Prefaults the heap and locks it in memory, so that its pages are never swapped out.
    pub fn lock(&mut self, lock: bool) -> &mut Self {
        self.lock = lock;
        self
    }

    /// Prefaults the heap onto transparent huge pages, or fails and says why that cannot be done.
    pub fn huge_pages(&mut self, huge_pages: bool) -> &mut Self {
        self.huge_pages = huge_pages;
        self
    }

    /// The heaps of one file start at multiples of this, which is 2 MiB.
    pub const FILE_STRIDE: u64 = crate::segment::FILE_STRIDE;

    /// For a file that holds several heaps in a row: where this one starts. The first is at 0, and each next
    /// one at the first multiple of `FILE_STRIDE` after the [mapping](crate::Heap::mapping) of the one before, which
    /// must exist. A position is below 8 TiB. All who may create any of them give a position, so that none cuts the file short, and
    /// keep the first heap open meanwhile, so that [`grow_file`](crate::Heap::grow_file) does not replace the file.
    pub fn file_position(&mut self, position: u64) -> &mut Self {
        self.file_position = Some(position);
        self
    }

    /// Leaves the heap out of this process's core dumps. Otherwise they may have the part that is in use.
    pub fn exclude_from_dumps(&mut self, exclude: bool) -> &mut Self {
        self.exclude_from_dumps = exclude;
        self
    }

    /// The geometry of a new heap.
    pub(crate) fn geometry(&self) -> Result<Geometry, OpenError> {
        match Geometry::new(self.size.value, Placement::Sparse) {
            Some(widest) => self.narrow(widest),
            None if self.size.value < MIN_CAPACITY => {
                self.size.refuse("bytes is too small: a heap has at least 1 MiB")
            }
            None => self
                .size
                .refuse(&format!("bytes is too large: a heap has at most {} TiB", MAX_CAPACITY >> 40)),
        }
    }

    /// Applies the block sizes to `widest`.
    pub(super) fn narrow(&self, widest: Geometry) -> Result<Geometry, OpenError> {
        let mut geometry = widest;
        if let Some(max) = self.max_alloc {
            geometry.max_order = max.order()?.min(widest.max_order);
            geometry.capped = max.value < widest.max_alloc(Fit::Tight);
            if max.value > widest.capacity {
                return max.refuse(&format!("is larger than the heap, which has {} bytes", widest.capacity));
            }
        }
        if let Some(min) = self.min_alloc {
            geometry.min_order = min.order()?;
            if geometry.min_order > geometry.max_order {
                return min.refuse(&format!(
                    "is larger than the largest block, which has {} bytes",
                    1u64 << geometry.max_order
                ));
            }
        }
        match self.mode {
            Some(mode) if mode > 0o777 => {
                Err(OpenError::Setting { name: "mode", problem: format!("{mode:#o} is above 0o777") })
            }
            _ => Ok(geometry),
        }
    }
}
