//! The calling thread's slot and message, without thread-local storage.
//!
//! A thread-local in a shared library may call `malloc` on first use, and costs a call on every use.
//! The initial-exec kind does neither, but can make `dlopen` fail. So one static table maps thread
//! pointers to slots, and the destructor of a pthread key vacates a finished thread's slot.
//!
//! A slot stays taken where no destructor runs: for the parent's other threads in a forked child, for
//! a slot that is taken after the last destructor, and in a process that has no usable key. The next
//! thread with the same thread pointer then inherits it, which is common, as libc reuses stacks.
//!
//! As with any library that has such a destructor, `dlclose` must not overlap the end of a thread
//! that used the library. Threads may end before it or after it.

use std::ffi::c_void;
use std::ptr::without_provenance;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use rustix::mm::{Advice, madvise};

use super::errno::keeping_errno;
use super::mapping::{page_size, touch_pages};
use super::message::Message;
use super::thread_slots::{SLOTS, Slot, SlotTable};

pub static TABLE: SlotTable = SlotTable::new();

/// 4 MiB of address space, of which a thread touches a page when it fails.
static MESSAGES: [Message; SLOTS] = [const { Message::new() }; SLOTS];

/// `MESSAGES`, once a thread has used its own. A thread's end finds them through this, so the linker
/// leaves them out of a library that records none, where they would count against `mlockall`'s limit.
/// Relaxed: a thread needs to see only its own store.
static USED_MESSAGES: AtomicPtr<[Message; SLOTS]> = AtomicPtr::new(std::ptr::null_mut());

/// The pthread key whose destructor is `at_thread_exit`, `NOT_YET` or `NO_KEY`. AcqRel and Acquire
/// publish the key's creation.
static EXIT_KEY: AtomicU32 = AtomicU32::new(NOT_YET);
const NOT_YET: u32 = u32::MAX;
const NO_KEY: u32 = u32::MAX - 1;

/// glibc allocates when a thread first sets a key from 32 up. musl never does.
const USABLE_KEYS: u32 = if cfg!(target_env = "musl") { NO_KEY } else { 32 };

/// The values of the key. libc calls destructors in rounds, for as long as they set values again.
const FIRST_ROUND: *const c_void = without_provenance(1);
const SECOND_ROUND: *const c_void = without_provenance(2);

#[used]
// SAFETY: the section holds pointers to functions, whose arguments they may ignore.
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = prepare;

#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = delete_key;

/// An even number above 0 that no other running thread has. A new thread may get a finished one's.
#[inline(always)]
fn pointer() -> u64 {
    let pointer: u64;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI keeps the thread pointer at fs:0, where it never changes.
    unsafe {
        std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, nomem, pure, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        // SAFETY: it takes no arguments, and only reads the thread pointer.
        pointer = unsafe { libc::pthread_self() } as u64;
    }
    pointer
}

/// A number above 0 that tells this thread from earlier ones with its thread pointer. It is the
/// kernel's id, which libc knows without a system call and gives away in the id of the thread's clock.
pub fn id() -> u32 {
    let mut clock = 0;
    // SAFETY: the thread is running, and `clock` is writable. The call takes no lock and keeps `errno`.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
    (!clock as u32 >> 3).max(1)
}

/// This thread's slot, if it has one.
#[inline(always)]
pub fn slot() -> Option<Slot> {
    TABLE.find(pointer())
}

/// This thread's slot, which it takes now if need be and keeps until it ends.
pub fn claim_slot() -> Option<Slot> {
    let slot = TABLE.claim(pointer())?;
    set_exit_value(FIRST_ROUND);
    Some(slot)
}

/// The message of the calling thread's slot.
pub fn message(own: Slot) -> &'static Message {
    if USED_MESSAGES.load(Relaxed).is_null() {
        USED_MESSAGES.store((&raw const MESSAGES).cast_mut(), Relaxed);
    }
    own.of(&MESSAGES)
}

/// Takes the page faults of the table now, so that no thread does when it takes a slot.
pub fn prefault_table() {
    // SAFETY: the table is an array of atomic words.
    unsafe { touch_pages((&raw const TABLE).cast_mut().cast(), size_of_val(&TABLE)) }
}

/// Creates the pthread key, once. It runs at load, while keys below 32 are still to be had, and
/// whenever a heap is opened, since a replacement for `malloc` opens one before constructors run.
pub extern "C" fn prepare() {
    if EXIT_KEY.load(Acquire) != NOT_YET {
        return;
    }
    let mut key = 0;
    // SAFETY: `key` is writable, and `delete_key` runs before the destructor's code is unmapped.
    let created = unsafe { libc::pthread_key_create(&raw mut key, Some(at_thread_exit)) } == 0;
    let usable = if created && key < USABLE_KEYS { key } else { NO_KEY };
    let won = EXIT_KEY.compare_exchange(NOT_YET, usable, AcqRel, Acquire).is_ok();
    if created && !(won && usable == key) {
        // SAFETY: created above, and never used.
        unsafe { libc::pthread_key_delete(key) };
    }
}

/// Where huge pages are the default, one message would otherwise take 2 MiB.
pub fn keep_messages_off_huge_pages() {
    let (start, page) = (MESSAGES.as_ptr().cast::<u8>(), page_size());
    let skipped = start.align_offset(page);
    let len = (size_of_val(&MESSAGES) - skipped) / page * page;
    // SAFETY: whole pages within the array, whose contents stay.
    let _ = keeping_errno(|| unsafe {
        madvise(start.add(skipped).cast_mut().cast(), len, Advice::LinuxNoHugepage)
    });
}

extern "C" fn delete_key() {
    let key = EXIT_KEY.swap(NO_KEY, AcqRel);
    if key < USABLE_KEYS {
        // SAFETY: `prepare` created it, and the swap lets only one caller have it.
        unsafe { libc::pthread_key_delete(key) };
    }
}

/// Has `at_thread_exit` called with `value`, unless a call is due already. Returns whether one is.
fn set_exit_value(value: *const c_void) -> bool {
    let key = EXIT_KEY.load(Acquire);
    // SAFETY: the key is ours. For a usable key both calls only access the thread's own descriptor,
    // so they are safe in a signal handler.
    key < USABLE_KEYS
        && unsafe { !libc::pthread_getspecific(key).is_null() || libc::pthread_setspecific(key, value) == 0 }
}

/// Vacates the slot. It touches no heap, so heaps may be closed at any time before.
extern "C" fn at_thread_exit(round: *mut c_void) {
    // The program's own destructors run after this one, and still have use for the cache and the message.
    if round.cast_const() == FIRST_ROUND && set_exit_value(SECOND_ROUND) {
        return;
    }
    if let Some(slot) = slot() {
        // SAFETY: it is null or points to a static.
        if let Some(messages) = unsafe { USED_MESSAGES.load(Relaxed).as_ref() } {
            slot.of(messages).clear();
        }
        TABLE.vacate(slot);
    }
}
