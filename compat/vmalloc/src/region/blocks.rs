//! Allocating, resizing and freeing in a region, with the events and traces that go with them.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use shm_alloc_compat::errno;

use super::{Region, TRACE_OUTPUT};
use crate::abi::{self, ALIGN, Failure};
use crate::arena::Supply;
use crate::buddy::Buddy;
use crate::line::{self, Site, Text};
use crate::method::{self, Call, Method};
use crate::pages;

/// The least common multiple of `align` and 16.
fn common_alignment(align: usize) -> Option<usize> {
    align.max(1).checked_mul(ALIGN >> align.max(1).trailing_zeros().min(ALIGN.ilog2()))
}

fn may_move(how: c_int) -> bool {
    how & (abi::RSMOVE | abi::RSCOPY) != 0
}

/// # Safety
/// Both have `len` bytes. They may overlap.
unsafe fn carry_over(from: usize, to: usize, len: usize, how: c_int) {
    if how & abi::RSCOPY != 0 {
        // SAFETY: by this function's contract.
        unsafe { (to as *mut u8).copy_from(from as *const u8, len) };
    }
}

impl Region {
    pub(super) fn write_trace(
        &self,
        [old, new, size, align]: [usize; 4],
        letter: char,
        site: Site<'_>,
    ) -> bool {
        let (region, file, number) = (self.address(), Text(site.file), site.line);
        let place =
            if site.file.is_empty() { format_args!("") } else { format_args!("file={file},line={number}:") };
        let fd = TRACE_OUTPUT.load(Relaxed);
        fd >= 0 && line::print(fd, format_args!("{old:x}:{new:x}:{size}:{align}:{region:x}:{letter}:{place}"))
    }

    #[inline]
    fn trace(&self, numbers: [usize; 4], site: Site<'_>) {
        if self.flags() & abi::TRACE != 0 {
            method::named(self.meth.meth).map(|method| self.write_trace(numbers, method.letter(), site));
        }
    }

    #[inline]
    fn operate(
        &self,
        site: Site<'_>,
        work: impl FnOnce(&dyn Method, &mut Call<'_>) -> Result<usize, Failure>,
    ) -> Result<usize, Failure> {
        let checked = |method: &dyn Method, call: &mut Call<'_>| {
            if call.flags & abi::DBCHECK != 0 {
                method.check(call);
            }
            work(method, call)
        };
        self.locked(site, checked).unwrap_or(Err(Failure::Refused))
    }

    /// Tells the discipline of each failure, with the region unlocked, and retries if it says so.
    #[inline]
    fn insist(&self, address: usize, attempt: impl Fn() -> Result<usize, Failure>) -> Option<usize> {
        loop {
            let code = match attempt() {
                Ok(result) => return Some(result),
                Err(Failure::NoMemory(amount)) if self.announce(abi::NOMEM, amount) > 0 => continue,
                Err(Failure::NoMemory(_)) => libc::ENOMEM,
                Err(Failure::BadAddress) => {
                    self.announce(abi::BADADDR, address);
                    libc::EINVAL
                }
                Err(Failure::Refused) => libc::EINVAL,
            };
            errno::set(code);
            return None;
        }
    }

    /// `align` is 0 if the caller has named none.
    pub fn allocate(&self, size: usize, align: usize, site: Site<'_>) -> Option<usize> {
        let traced = |address: &usize| self.trace([0, *address, size, align], site);
        self.insist(0, || {
            let align = common_alignment(align).ok_or(Failure::Refused)?;
            match self.core().filter(|core| core.shared) {
                Some(core) => core.allocate(size.max(1), align).inspect(traced),
                None => self
                    .operate(site, |method, call| method.allocate(call, size.max(1), align).inspect(traced)),
            }
        })
    }

    /// Whether the block is free now. Null is.
    pub fn free(&self, address: usize, site: Site<'_>) -> bool {
        let traced = |size: &usize| self.trace([address, 0, *size, 0], site);
        let attempt = || match self.core_for(address) {
            // Traced first, because another thread may get the block at once.
            Some(core) => {
                core.free(core.at(address).inspect(|live| traced(&live.size)).ok_or(Failure::BadAddress)?)
            }
            None => self.operate(site, |method, call| method.free(call, address).inspect(traced)),
        };
        address == 0 || self.insist(address, attempt).is_some()
    }

    /// Clears a block from byte `from` up to `size`, if `how` asks for it.
    fn clear_growth(&self, address: usize, from: usize, size: usize, how: c_int) {
        if how & abi::RSZERO != 0 && from < size {
            // SAFETY: part of the caller's block, which is anonymous if the system supplied it.
            unsafe { pages::zero(address + from..address + size, || self.is_system()) };
        }
    }

    /// `vmresize`.
    pub fn resize(&self, address: usize, size: usize, how: c_int, site: Site<'_>) -> Option<usize> {
        if address == 0 {
            return self.allocate(size, 0, site).inspect(|&new| self.clear_growth(new, 0, size, how));
        }
        if size == 0 {
            self.free(address, site);
            return None;
        }
        self.insist(address, || match self.core_for(address) {
            Some(core) => self.resize_in_core(core, address, size, how, site),
            None => self.operate(site, |method, call| {
                let old = method.before_resize(call, address)?;
                let new = match method.resize(call, address, size, may_move(how)) {
                    Some(new) => new,
                    None if !may_move(how) => return Err(Failure::Refused),
                    None => {
                        let new = method.allocate(call, size, ALIGN)?;
                        // SAFETY: the old block has `old` bytes, and the new one `size`.
                        unsafe { carry_over(address, new, old.min(size), how) };
                        // `Vmlast` refuses, and keeps the old block until the region is cleared.
                        let _ = method.free(call, address);
                        new
                    }
                };
                self.clear_growth(new, old, size, how);
                self.trace([address, new, size, 0], site);
                Ok(new)
            }),
        })
    }

    fn resize_in_core(
        &self,
        core: Buddy<'_>,
        address: usize,
        size: usize,
        how: c_int,
        site: Site<'_>,
    ) -> Result<usize, Failure> {
        let live = core.at(address).ok_or(Failure::BadAddress)?;
        let elsewhere = || match core.shared {
            _ if !may_move(how) => Err(Failure::Refused),
            true => core.allocate(size, ALIGN),
            false => self.operate(site, |method, call| method.allocate(call, size, ALIGN)),
        };
        let new = match core.resize(live, size, may_move(how)) {
            true => address,
            false => elsewhere()
                .or_else(|failure| core.resize(live, size, false).then_some(address).ok_or(failure))?,
        };
        self.clear_growth(new, live.size, size, how);
        self.trace([address, new, size, 0], site);
        if new != address {
            // SAFETY: two live blocks of at least that size.
            unsafe { carry_over(address, new, live.size.min(size), how) };
            core.free(live)?;
        }
        Ok(new)
    }

    /// `vmclear`.
    pub fn clear(&self) -> bool {
        if let Some(core) = self.core() {
            core.blocks().for_each(|live| _ = core.free(live));
            // What killed users had in hand is no block, but takes room too.
            let _ = core.heap.recover();
        }
        let cleared = self.locked(Site::default(), |method, call| {
            method.before_clear(call);
            call.arena.clear();
            *call.state = method::State::NEW;
        });
        cleared.is_some() || self.is_mapped
    }

    /// `vmcompact`.
    pub fn compact(&self) -> bool {
        let compacted = self.locked(Site::default(), |method, call| {
            method.flush(call);
            call.arena.compact(call.supply);
        });
        self.core().is_none_or(|core| core.heap.trim().is_ok()) && (compacted.is_some() || self.is_mapped)
    }
}
