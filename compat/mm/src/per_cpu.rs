//! Adding to a counter of the current CPU's without a locked instruction, which would be a third of
//! the cost of allocating and freeing a block.
//!
//! It is a restartable sequence: if the thread is preempted, moved or signalled between reading its
//! CPU's number and the addition, the kernel sends it to the way out instead.

use std::sync::atomic::AtomicU64;

/// The distance between the counters of two CPUs.
pub const STRIDE: usize = 128;

#[derive(Clone, Copy)]
pub struct PerCpu {
    /// From any thread's pointer to its `struct rseq`.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    offset: isize,
}

#[cfg(target_arch = "x86_64")]
impl PerCpu {
    /// `None` unless the C library has registered its threads with the kernel, as glibc does from 2.35.
    pub fn new() -> Option<Self> {
        let (offset, size): (*const isize, *const u32);
        // SAFETY: it reads the addresses of two constants of glibc's, which are null if it has none.
        unsafe {
            std::arch::asm!(
                ".weak __rseq_offset",
                ".weak __rseq_size",
                "mov {}, [rip + __rseq_offset@GOTPCREL]",
                "mov {}, [rip + __rseq_size@GOTPCREL]",
                out(reg) offset,
                out(reg) size,
                options(nostack, readonly, preserves_flags),
            );
            (*size.as_ref()? != 0).then_some(Self { offset: *offset.as_ref()? })
        }
    }

    /// Adds `amount` to this CPU's counter, as a Release store would, or does nothing and says so.
    ///
    /// # Safety
    /// There are `count` counters from `first`, `STRIDE` apart, to which nothing else writes meanwhile.
    #[inline(always)]
    pub unsafe fn add(self, first: *const AtomicU64, count: usize, amount: u64) -> bool {
        let added: u32;
        // SAFETY: bytes 4 and 8 of `struct rseq` are the CPU, which is huge if unknown, and the
        // sequence in progress. The CPU is checked against `count`.
        unsafe {
            std::arch::asm!(
                // struct rseq_cs: version and flags, start, length, way out.
                ".pushsection .data.rel.ro.mm_sequence, \"aw\"",
                ".balign 32",
                "2: .quad 0, 3f, 4f - 3f, 5f",
                ".popsection",
                "xor {added:e}, {added:e}",
                "lea {at}, [rip + 2b]",
                "mov fs:[{offset} + 8], {at}",
                "3: mov {at:e}, fs:[{offset} + 4]",
                "cmp {at}, {count}",
                "jae 5f",
                "shl {at}, {stride_order}",
                "add [{first} + {at}], {amount}",
                "4: inc {added:e}",
                // A no-op that ends with glibc's signature, which the kernel wants before the way out.
                ".byte 0x0f, 0x1f, 0x80",
                ".long 0x53053053",
                // The kernel must not look for the sequence after a dlclose.
                "5: mov qword ptr fs:[{offset} + 8], 0",
                added = out(reg) added,
                at = out(reg) _,
                offset = in(reg) self.offset,
                first = in(reg) first,
                count = in(reg) count,
                amount = in(reg) amount,
                stride_order = const STRIDE.ilog2(),
                options(nostack),
            );
        }
        added != 0
    }
}

#[cfg(not(target_arch = "x86_64"))]
impl PerCpu {
    pub fn new() -> Option<Self> {
        None
    }

    pub unsafe fn add(self, _first: *const AtomicU64, _count: usize, _amount: u64) -> bool {
        false
    }
}
