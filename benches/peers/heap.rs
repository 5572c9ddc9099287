//! Opens an allocator and reduces it to two C function pointers, the same for all.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::options::Options;
use crate::peer::Peer;
use crate::{Result, memory};

/// The entry points, which the hot loops keep in registers.
#[derive(Clone, Copy)]
pub struct Calls {
    malloc: unsafe extern "C" fn(usize) -> *mut u64,
    free: unsafe extern "C" fn(*mut u64),
}

impl Calls {
    /// Allocates without touching the block; null if the allocator refuses.
    #[inline(always)]
    pub fn try_allocate(self, size: usize) -> *mut u64 {
        // SAFETY: `Calls` come only from an open heap, which is never closed while they are used.
        unsafe { (self.malloc)(size) }
    }

    /// Allocates at least a word and writes `word` into it. A refusal ends the process.
    #[inline(always)]
    pub fn allocate(self, size: usize, word: u64) -> *mut u64 {
        debug_assert!(size >= size_of::<u64>());
        let block = self.try_allocate(size);
        if block.is_null() {
            refused(size);
        }
        // SAFETY: the block is ours, and every allocator aligns to a word.
        unsafe { block.write_volatile(word) };
        block
    }

    /// Frees without touching the block.
    ///
    /// # Safety
    /// `block` is live and came from this allocator.
    #[inline(always)]
    pub unsafe fn free(self, block: *mut u64) {
        // SAFETY: the heap is open, and the block is one of its live ones.
        unsafe { (self.free)(block) }
    }

    /// Frees a block and returns its first word.
    ///
    /// # Safety
    /// `block` is live and came from this allocator.
    #[inline(always)]
    pub unsafe fn release(self, block: *mut u64) -> u64 {
        // SAFETY: the block is live until the call that frees it.
        unsafe {
            let word = block.read_volatile();
            self.free(block);
            word
        }
    }
}

#[cold]
fn refused(size: usize) -> ! {
    abandon(&format!("refused {size} B"))
}

/// Ends a job that cannot go on.
pub fn abandon(reason: &str) -> ! {
    // One write, so that the lines of two workers do not mix.
    let _ = std::io::stderr().write_all(format!("{reason}\n").as_bytes());
    remove_files(std::process::id());
    std::process::exit(1)
}

fn heap_file(process: u32) -> PathBuf {
    format!("/dev/shm/shm_alloc-bench-{process}").into()
}

/// The heap file of a process, and the lock file that mm puts beside it.
fn files(process: u32) -> [PathBuf; 2] {
    [heap_file(process), heap_file(process).with_extension("sem")]
}

pub fn remove_files(process: u32) {
    for file in files(process) {
        let _ = fs::remove_file(file);
    }
}

/// Sets the time limit, and has it or an interrupt remove the files before the process dies.
fn remove_files_on_signals(limit: u32) {
    static FILES: OnceLock<[CString; 2]> = OnceLock::new();
    extern "C" fn handler(signal: c_int) {
        // SAFETY: these calls are async-signal-safe, and the names are never freed.
        unsafe {
            for file in FILES.get().into_iter().flatten() {
                libc::unlink(file.as_ptr());
            }
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
    FILES.get_or_init(|| files(std::process::id()).map(|file| c_path(&file)));
    // SAFETY: `handler` has the signature of a signal handler.
    unsafe {
        for signal in [libc::SIGALRM, libc::SIGINT, libc::SIGTERM, libc::SIGPIPE] {
            libc::signal(signal, handler as *const () as libc::sighandler_t);
        }
        libc::alarm(limit);
    }
}

fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).expect("a path holds no NUL")
}

/// A shared library that stays loaded. Its symbols replace nobody else's.
pub struct Library(NonNull<c_void>);

// SAFETY: a handle of `dlopen` may be used from any thread.
unsafe impl Sync for Library {}

impl Library {
    pub fn load(path: &Path) -> Result<Self> {
        // SAFETY: the name is a C string, and the library is one that the user asked to run.
        let handle = unsafe { libc::dlopen(c_path(path).as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL) };
        NonNull::new(handle).map(Self).ok_or_else(loader_error)
    }

    /// # Safety
    /// `F` is the type of a pointer to the function `name`.
    unsafe fn function<F>(&self, name: &CStr) -> Result<F> {
        // SAFETY: the handle is open, and the caller vouches for the type.
        unsafe {
            let address = NonNull::new(libc::dlsym(self.0.as_ptr(), name.as_ptr()));
            Ok(std::mem::transmute_copy(&address.ok_or_else(loader_error)?))
        }
    }

    /// Calls `shm_init` and says how long it took.
    fn shm_init(&self, file: &Path) -> Result<Duration> {
        type Init = unsafe extern "C" fn(*mut c_void, *const c_char) -> bool;
        type LastError = unsafe extern "C" fn() -> *const c_char;
        let file = c_path(file);
        // SAFETY: the types are those of shm_alloc.h, and the message is a C string.
        unsafe {
            let init: Init = self.function(c"shm_init")?;
            let start = Instant::now();
            if init(ptr::null_mut(), file.as_ptr()) {
                return Ok(start.elapsed());
            }
            let cause = CStr::from_ptr(self.function::<LastError>(c"shm_last_error")?());
            Err(cause.to_string_lossy().into())
        }
    }
}

fn loader_error() -> Box<dyn std::error::Error> {
    // SAFETY: called straight after a failure of the loader, so there is a message.
    unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy().into()
}

/// This process's handle on rts-alloc. Its workers are processes, so no two threads meet here.
static mut RTS: *const rts_alloc::Allocator = ptr::null();

unsafe extern "C" fn rts_malloc(size: usize) -> *mut u64 {
    // SAFETY: `Heap::open` set the handle. The driver's sizes all fit 32 bits.
    unsafe { (*RTS).allocate(size as u32) }.map_or(ptr::null_mut(), |block| block.as_ptr().cast())
}

unsafe extern "C" fn rts_free(block: *mut u64) {
    // SAFETY: `Heap::open` set the handle, and `Calls::release` passes a live block.
    unsafe { (*RTS).free(NonNull::new_unchecked(block.cast())) }
}

extern "C" fn idle_malloc(_: usize) -> *mut u64 {
    thread_local!(static ONLY_BLOCK: Cell<u64> = const { Cell::new(0) });
    ONLY_BLOCK.with(Cell::as_ptr)
}

extern "C" fn idle_free(_: *mut u64) {}

/// The one allocator of this process. Dropping it removes its files.
pub struct Heap {
    pub peer: Peer,
    pub calls: Calls,
    /// How long `shm_init` took to create the heap.
    pub creation: Duration,
    library: Option<Library>,
    file: PathBuf,
    anonymous_at_start: f64,
}

impl Heap {
    /// Must be called once, before any thread is started.
    pub fn open(peer: Peer, options: &Options) -> Result<Self> {
        let mut heap = Self {
            peer,
            calls: Calls { malloc: idle_malloc, free: idle_free },
            creation: Duration::ZERO,
            library: peer.library(options)?.as_deref().map(Library::load).transpose()?,
            file: heap_file(std::process::id()),
            anonymous_at_start: memory::anonymous(),
        };
        remove_files(std::process::id());
        remove_files_on_signals(options.limit);
        if peer == Peer::Rts {
            heap.create_rts(options)?;
        } else {
            heap.create_in_library(options.capacity)?;
        }
        // Keeps the compiler from inlining the allocators that are linked into this program.
        heap.calls = std::hint::black_box(heap.calls);
        Ok(heap)
    }

    fn create_rts(&mut self, options: &Options) -> Result<()> {
        const WORKERS: u32 = 64;
        // Large slabs suit it best, except in `pair`, which sets up a slab at every call.
        let pair = options.run.as_deref() == Some("pair");
        let slab = if pair { 16 << 10 } else { 2 << 20 };
        let file = File::create_new(&self.file)?;
        // SAFETY: the file is new, and the process has one thread.
        unsafe {
            let allocator = rts_alloc::Allocator::create(&file, options.capacity, WORKERS, slab)?;
            RTS = Box::leak(Box::new(allocator));
        }
        self.calls = Calls { malloc: rts_malloc, free: rts_free };
        Ok(())
    }

    fn create_in_library(&mut self, capacity: usize) -> Result<()> {
        type BoostCreate = unsafe extern "C" fn(*const c_char, usize) -> bool;
        type MmCreate = unsafe extern "C" fn(usize, *const c_char) -> c_int;
        type MmMaxSize = unsafe extern "C" fn() -> usize;
        let Some(library) = &self.library else {
            return Ok(());
        };
        let file = c_path(&self.file);
        // SAFETY: each function gets the type that its manual gives it. The process has one
        // thread, so nothing else reads the environment.
        unsafe {
            let (malloc, free) = match self.peer {
                Peer::Mimalloc3 | Peer::Mimalloc2 => (c"mi_malloc", c"mi_free"),
                Peer::Snmalloc => (c"sn_malloc", c"sn_free"),
                Peer::Glibc => (c"malloc", c"free"),
                Peer::Boost => {
                    if !library.function::<BoostCreate>(c"boost_create")?(file.as_ptr(), capacity) {
                        return Err("cannot create the heap".into());
                    }
                    (c"boost_malloc", c"boost_free")
                }
                Peer::Mm => {
                    let size = capacity.min(library.function::<MmMaxSize>(c"MM_maxsize")?());
                    if library.function::<MmCreate>(c"MM_create")?(size, file.as_ptr()) == 0 {
                        return Err("cannot create the heap".into());
                    }
                    (c"MM_malloc", c"MM_free")
                }
                _ => {
                    std::env::set_var("SHM_SIZE", capacity.to_string());
                    std::env::remove_var("SHM_MIN_ALLOC");
                    std::env::remove_var("SHM_MAX_ALLOC");
                    match self.peer {
                        Peer::Tight => std::env::set_var("SHM_FIT", "tight"),
                        _ => std::env::remove_var("SHM_FIT"),
                    }
                    self.creation = library.shm_init(&self.file)?;
                    (c"ptr_malloc", c"ptr_free")
                }
            };
            self.calls = Calls { malloc: library.function(malloc)?, free: library.function(free)? };
        }
        Ok(())
    }

    /// What a forked worker must do before its first call.
    pub fn join(&self) {
        if self.peer == Peer::Rts {
            // SAFETY: `open` set the handle, and a forked worker has one thread.
            unsafe {
                match rts_alloc::Allocator::join_from_existing(&*RTS) {
                    Ok(allocator) => RTS = Box::leak(Box::new(allocator)),
                    Err(error) => abandon(&error.to_string()),
                }
            }
        }
    }

    /// Takes back what other workers freed, which rts-alloc leaves to its caller.
    pub fn collect(&self) {
        if self.peer == Peer::Rts {
            // SAFETY: `open` or `join` set the handle.
            unsafe { (*RTS).clean_remote_frees() }
        }
    }

    /// Closes our heap, which must have no live block, and times opening it again.
    pub fn reopen(&self) -> Result<Duration> {
        let library = self.library.as_ref().ok_or("only shm_alloc can be reopened")?;
        // SAFETY: the type is that of shm_alloc.h.
        unsafe { library.function::<unsafe extern "C" fn()>(c"shm_deinit")?() };
        library.shm_init(&self.file)
    }

    /// The memory that backs the heap's file, touched or only reserved, in bytes.
    pub fn backing(&self) -> Option<f64> {
        fs::metadata(&self.file).ok().map(|file| file.blocks() as f64 * 512.0)
    }

    /// The private memory that this process has gained since it loaded the allocator, in bytes.
    pub fn private_growth(&self) -> f64 {
        memory::anonymous() - self.anonymous_at_start
    }

    /// The memory in use, in bytes, by one measure for shared and private heaps.
    pub fn footprint(&self) -> f64 {
        self.backing().unwrap_or(0.0) + self.private_growth()
    }

    /// Ends the job if `damage`, the bits by which words read differed from those written, is not 0.
    pub fn verify(&self, damage: u64) {
        if damage != 0 && self.peer != Peer::Driver {
            abandon("a block was overwritten");
        }
    }

    /// Turns down a job that this allocator is not `able` to do.
    pub fn require(&self, able: bool, lack: &str) -> Result<()> {
        if able { Ok(()) } else { Err(format!("{} {lack}", self.peer.name()).into()) }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        remove_files(std::process::id());
    }
}
