//! Locks: a ticket lock in PE 0's copy of the variable.
//!
//! All accesses are SeqCst, so the next holder sees the puts of the last.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::atomics::atomic;
use crate::failure::misuse;
use crate::machine;
use crate::meeting::{GRACE, Sleepers};
use crate::pe::Pe;

// The fields of the word, which is 0 while nobody holds or wants the lock. `Sleepers` has the lowest bit.
/// The holder's number plus 1, or 0 while the lock passes on.
const HOLDER: u32 = 1;
const SERVING: u32 = 16;
const NEXT: u32 = 48;

fn holder(word: u64) -> Option<usize> {
    usize::from(word as u16 >> HOLDER).checked_sub(1)
}

fn mark_of(pe: &Pe) -> u64 {
    (pe.me() as u64 + 1) << HOLDER
}

fn word_of(lock: *const u64) -> &'static AtomicU64 {
    atomic(lock, 0)
}

export!(["shmem_set_lock"] (lock: *const u64) {
    let (pe, word) = (Pe::get(), word_of(lock));
    let found = word.fetch_add(1 << NEXT, SeqCst);
    // Another thread may have cleared the lock and ended since the first look.
    if holder(found) == Some(pe.me()) && !machine::has_other_threads() && holder(word.load(SeqCst)) == Some(pe.me()) {
        misuse(format_args!("PE {}: shmem_set_lock: it already holds the lock at {lock:p}", pe.me()));
    }
    let ticket = (found >> NEXT) as u16;
    let gone = || holder(word.load(SeqCst)).filter(|&other| pe.meeting.has_left(other) && holder(word.load(SeqCst)) == Some(other));
    pe.meeting.wait_on(Sleepers(word), ticket.into(), |now| (now >> SERVING) as u16 == ticket, gone);
    word.fetch_or(mark_of(pe), SeqCst);
});

export!(["shmem_test_lock"] (lock: *const u64) -> std::ffi::c_int {
    let (pe, word) = (Pe::get(), word_of(lock));
    let Err(found) = word.compare_exchange(0, 1 << NEXT | mark_of(pe), SeqCst, SeqCst) else { return 0 };
    if let Some(other) = holder(found).filter(|&other| pe.meeting.has_left(other)) {
        give_up_in_time(pe, other);
    }
    pe.meeting.between_polls();
    1
});

/// A program may try a lock that will never be free, but one that keeps trying hangs.
#[cold]
fn give_up_in_time(pe: &Pe, holder: usize) {
    const TRIES: u32 = 100;
    static VAIN: Mutex<Option<(Instant, u32)>> = Mutex::new(None);
    let Ok(mut vain) = VAIN.lock() else { return };
    let (since, tries) = vain.get_or_insert_with(|| (Instant::now(), 0));
    *tries = tries.saturating_add(1);
    if *tries > TRIES && since.elapsed() > GRACE {
        pe.meeting.blame(holder);
    }
}

export!(["shmem_clear_lock"] (lock: *const u64) {
    let (pe, word) = (Pe::get(), word_of(lock));
    let successor = |now: u64| ((now >> SERVING) as u16).wrapping_add(1);
    let passed = |now: u64| match successor(now) == (now >> NEXT) as u16 {
        true => 0,
        false => now >> NEXT << NEXT | u64::from(successor(now)) << SERVING | now & Sleepers::BIT,
    };
    match word.fetch_update(SeqCst, SeqCst, |now| (holder(now) == Some(pe.me())).then(|| passed(now))) {
        Ok(old) => Sleepers(word).wake(old, successor(old).into()),
        Err(_) => misuse(format_args!("PE {}: shmem_clear_lock: it does not hold the lock at {lock:p}", pe.me())),
    }
});
