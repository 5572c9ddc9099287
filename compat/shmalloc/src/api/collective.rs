//! The collective calls over an active set.
//!
//! Each member posts its buffers in its own `sync` array, and comes to the set's room. Once all are there, any of
//! them can move any part of the data. The last to arrive moves all of it if that is little. Otherwise each moves
//! its share, and they meet again. So nobody returns while its buffers or its `sync` are in use, and nobody writes
//! another's `sync`. The room orders all these plain accesses.

use std::ffi::c_int;
use std::fmt::Display;
use std::ops::Range;

use super::remote::{source, target};
use super::transfer::{copy, copy_strided};
use crate::failure::misuse;
use crate::meeting::{ActiveSet, Outcome};
use crate::pe::Pe;

/// A second meeting takes about as long as moving this much, and far longer if PEs share cores.
const LITTLE: usize = 4 << 10;
const LITTLE_IN_A_CROWD: usize = 256 << 10;

/// The header's `SHMEM_SYNC_SIZE` longs, during a call. Addresses are in the form of `Space::portable`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Post {
    to: usize,
    from: usize,
    count: usize,
}

pub struct Collective<'a> {
    name: &'a str,
    pe: &'static Pe,
    pub set: ActiveSet,
    /// This PE's place in the set.
    rank: usize,
    sync: *mut Post,
}

impl<'a> Collective<'a> {
    #[inline]
    pub fn new(name: &'a str, [start, log_stride, size]: [c_int; 3], sync: *mut i64) -> Self {
        let (pe, sync) = (Pe::member(), sync.cast::<Post>());
        let (me, pes) = (pe.me(), pe.meeting.job.pes());
        let refuse = |problem: &dyn Display| -> ! {
            let set =
                format_args!("the active set with start {start}, log stride {log_stride} and size {size}");
            misuse(format_args!("PE {me}: {name}: {set} {problem}"))
        };
        let set = ActiveSet::new(start, log_stride, size, pes)
            .unwrap_or_else(|| refuse(&format_args!("does not fit a job of {pes} PEs")));
        let rank = set.rank_of(me).unwrap_or_else(|| refuse(&"does not include this PE"));
        let this = Self { name, pe, set, rank, sync };
        this.check("pSync", sync, 1, true);
        this
    }

    pub fn refuse(&self, problem: impl Display) -> ! {
        misuse(format_args!("PE {}: {}: {problem}", self.pe.me(), self.name))
    }

    #[inline]
    pub fn check<T>(&self, role: &str, buffer: *const T, count: usize, is_written: bool) {
        let (space, me, len) = (self.pe.space, self.pe.me(), count.saturating_mul(size_of::<T>()));
        let found = if is_written {
            space.locate(buffer.cast(), len, me)
        } else {
            space.locate_source(buffer.cast(), len, me)
        };
        if len > 0 && found.is_none() {
            self.refuse(format_args!("the {role}, {len} bytes at {buffer:p}, is not symmetric: not in the symmetric heap or a global variable"));
        } else if len > 0 && !buffer.is_aligned() {
            self.refuse(format_args!("the {role} at {buffer:p} is not aligned"));
        }
    }

    /// Waits for the set. `terms` are what all must agree on, and the last to arrive runs `last`.
    fn meet(&self, terms: &[usize], last: impl FnOnce() -> bool) -> bool {
        let sync = self.pe.space.portable(self.sync.cast());
        match self.pe.meeting.gather(self.set, sync, terms, last) {
            Outcome::Met(verdict) => verdict,
            Outcome::Mismatch => self.refuse("the PEs of the active set differ in their calls or arguments"),
            Outcome::NoRoom => self.refuse("the job has used too many different active sets"),
        }
    }

    fn post_of(&self, rank: usize) -> Post {
        // SAFETY: checked and aligned, and its PE leaves it alone until all have finished.
        unsafe { source(self.sync, 1, self.set.pe(rank) as c_int).read() }
    }

    /// `count` elements from `first` on in a member's destination.
    pub fn to<T>(&self, rank: usize, first: usize, count: usize) -> *mut T {
        let start = self.pe.space.local(self.post_of(rank).to).cast::<T>();
        target(start.wrapping_add(first), count, self.set.pe(rank) as c_int)
    }

    /// The same in its source.
    pub fn from<T>(&self, rank: usize, first: usize, count: usize) -> *const T {
        let start = self.pe.space.local(self.post_of(rank).from).cast::<T>();
        source(start.wrapping_add(first), count, self.set.pe(rank) as c_int)
    }

    /// Has `work` done once for each rank, in ranges, if `bytes` says that there is any.
    pub fn run<T>(
        &self,
        (to, from, count): (*mut T, *const T, usize),
        terms: [usize; 3],
        bytes: impl FnOnce() -> usize,
        work: impl Fn(Range<usize>),
    ) {
        let space = self.pe.space;
        let post = Post { to: space.portable(to.cast()), from: space.portable(from.cast()), count };
        // SAFETY: checked and aligned, and nobody reads it between calls.
        let before = unsafe { self.sync.replace(post) };
        let name = self.name.bytes().fold(0usize, |sum, letter| sum.rotate_left(5) ^ usize::from(letter));
        let little = if self.pe.meeting.is_crowded() { LITTLE_IN_A_CROWD } else { LITTLE };
        let is_done = self.meet(&[name, terms[0], terms[1], terms[2]], || match bytes() {
            0 => true,
            bytes => (bytes <= little).then(|| work(0..self.set.size())).is_some(),
        });
        if !is_done {
            work(self.rank..self.rank + 1);
            self.meet(&[name], || true);
        }
        // SAFETY: as above.
        unsafe { self.sync.write(before) };
    }

    pub fn broadcast<T>(&self, to: *mut T, from: *const T, count: usize, root: c_int) {
        let (size, root_rank) = (self.set.size(), root as usize);
        if root_rank >= size {
            self.refuse(format_args!(
                "the root is {root}, but is counted within the active set of {size} PEs"
            ));
        }
        match self.rank == root_rank {
            true => self.check("source", from, count, false),
            false => self.check("destination", to, count, true),
        }
        self.run(
            (to, from, count),
            [count, root_rank, 0],
            || count * size_of::<T>() * (size - 1),
            |ranks| {
                // The root has nothing to receive, so the shares are pieces of the data.
                let piece = self.share::<T>(count, ranks);
                for rank in (0..size).filter(|&rank| rank != root_rank && !piece.is_empty()) {
                    let (first, count) = (piece.start, piece.len());
                    // SAFETY: both are checked.
                    unsafe {
                        copy::<T>(self.to(rank, first, count), self.from(root_rank, first, count), count)
                    }
                }
            },
        );
    }

    /// The elements, out of `count`, that fall to `ranks`: whole cache lines, if the buffer starts at one.
    pub fn share<T>(&self, count: usize, ranks: Range<usize>) -> Range<usize> {
        let each = count.div_ceil(self.set.size()).next_multiple_of(64 / size_of::<T>());
        (ranks.start * each).min(count)..(ranks.end * each).min(count)
    }

    pub fn collect<T>(&self, to: *mut T, from: *const T, count: usize, is_fixed: bool) {
        let size = self.set.size();
        self.check("source", from, count, false);
        self.check("destination", to, count.saturating_mul(if is_fixed { size } else { 1 }), true);
        let counts = || (0..size).map(|rank| self.post_of(rank).count);
        let bytes = || counts().sum::<usize>() * size_of::<T>() * size;
        self.run((to, from, count), [if is_fixed { count } else { 0 }, 0, 0], bytes, |ranks| {
            for receiver in ranks {
                let mut first = 0;
                for (sender, count) in counts().enumerate().filter(|&(_, count)| count > 0) {
                    // SAFETY: both are checked.
                    unsafe { copy::<T>(self.to(receiver, first, count), self.from(sender, 0, count), count) };
                    first += count;
                }
            }
        });
    }

    pub fn all_to_all<T>(&self, to: *mut T, from: *const T, strides: [isize; 2], count: usize) {
        if strides.iter().any(|&stride| stride < 1) {
            self.refuse(format_args!(
                "the strides are {} and {}, but must be 1 or more",
                strides[0], strides[1]
            ));
        }
        let (size, [to_stride, from_stride]) = (self.set.size(), strides.map(|stride| stride as usize));
        let all = count.saturating_mul(size);
        let reach = |stride: usize| {
            all.checked_sub(1).map_or(0, |steps| steps.saturating_mul(stride).saturating_add(1))
        };
        self.check("source", from, reach(from_stride), false);
        self.check("destination", to, reach(to_stride), true);
        self.run(
            (to, from, count),
            [count, to_stride, from_stride],
            || all * size_of::<T>() * size,
            |ranks| {
                for (receiver, sender) in
                    ranks.flat_map(|rank| (0..size).map(move |step| (rank, (rank + step) % size)))
                {
                    let to = self.to(receiver, sender * count * to_stride, (count - 1) * to_stride + 1);
                    let from =
                        self.from(sender, receiver * count * from_stride, (count - 1) * from_stride + 1);
                    // SAFETY: both are checked.
                    unsafe { copy_strided::<T>(to, from, strides, count) }
                }
            },
        );
    }
}

export!(["shmem_barrier"] (start: c_int, log_stride: c_int, size: c_int, sync: *mut i64) {
    Collective::new("shmem_barrier", [start, log_stride, size], sync).meet(&[], || true);
});

export!(["shmem_sync"] (start: c_int, log_stride: c_int, size: c_int, sync: *mut i64) {
    Collective::new("shmem_sync", [start, log_stride, size], sync).meet(&[], || true);
});
