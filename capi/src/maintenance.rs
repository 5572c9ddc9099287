//! Looking at a heap and looking after it.

use std::ffi::{c_int, c_void};

use shm_alloc::{Error, Offset, OrderStats};

use crate::call::{fail, fill};
use crate::handle::{Handle, on_any_heap};

const ORDERS: usize = 64;

/// `struct shm_heap_stats`.
#[repr(C)]
struct Stats {
    capacity: u64,
    live_blocks: u64,
    live_bytes: u64,
    free_bytes: u64,
    lost_bytes: u64,
    resident_bytes: u64,
    largest_free_block: u64,
    attached_processes: u64,
    live_by_order: [u64; ORDERS],
    free_by_order: [u64; ORDERS],
}

/// `struct shm_size_stats`.
#[repr(C)]
struct SizeStats {
    block_size: u64,
    live_blocks: u64,
    free_blocks: u64,
}

/// `struct shm_recovery`.
#[repr(C)]
struct Recovery {
    processes: u64,
    owned_blocks: u64,
    owned_bytes: u64,
    lost_bytes: u64,
    complete: u64,
}

/// `struct shm_block`.
#[repr(C)]
struct Block {
    offset: Offset,
    size: usize,
    owner: i64,
}

on_any_heap!(
    shm_get_stats,
    fn shm_heap_get_stats(on: Handle, out: *mut Stats, size: usize) -> bool {
        if out.is_null() {
            return fail(libc::EINVAL, "the pointer for the statistics is null");
        }
        let Some(stats) = on.with(|heap| Ok(heap.stats())) else { return false };
        let mut result = Stats {
            capacity: stats.capacity,
            live_blocks: stats.live_blocks,
            live_bytes: stats.live_bytes,
            free_bytes: stats.free_bytes,
            lost_bytes: stats.lost_bytes,
            resident_bytes: stats.resident_bytes,
            largest_free_block: stats.largest_free_block,
            attached_processes: stats.attached() as u64,
            live_by_order: [0; ORDERS],
            free_by_order: [0; ORDERS],
        };
        for order in &stats.orders {
            let index = order.block_size.trailing_zeros() as usize % ORDERS;
            (result.live_by_order[index], result.free_by_order[index]) =
                (order.live_blocks, order.free_blocks);
        }
        // SAFETY: the header requires `size` writable bytes.
        unsafe { fill(out, size, &result) };
        true
    }
);

on_any_heap!(
    shm_walk_sizes,
    fn shm_heap_walk_sizes(
        on: Handle,
        visit: Option<unsafe extern "C" fn(*const SizeStats, *mut c_void) -> c_int>,
        context: *mut c_void,
    ) -> bool {
        let Some(visit) = visit else { return fail(libc::EINVAL, "the callback is null") };
        let Some(stats) = on.with(|heap| Ok(heap.stats())) else { return false };
        for OrderStats { block_size, live_blocks, free_blocks, .. } in stats.sizes {
            // SAFETY: the caller's own function, with the arguments that the header describes.
            if unsafe { visit(&SizeStats { block_size, live_blocks, free_blocks }, context) } != 0 {
                break;
            }
        }
        true
    }
);

on_any_heap!(
    shm_recover,
    fn shm_heap_recover(on: Handle, out: *mut Recovery, size: usize) -> bool {
        let Some(report) = on.with(|heap| heap.recover()) else { return false };
        let result = Recovery {
            processes: report.processes,
            owned_blocks: report.owned_blocks,
            owned_bytes: report.owned_bytes,
            lost_bytes: report.lost_bytes,
            complete: report.complete.into(),
        };
        // SAFETY: the header requires null or `size` writable bytes.
        unsafe { fill(out, size, &result) };
        true
    }
);

on_any_heap!(
    shm_check,
    fn shm_heap_check(on: Handle) -> bool {
        match on.with(|heap| Ok(heap.check())) {
            Some(Err(damage)) => fail(Error::Damaged.errno(), format_args!("the heap is damaged: {damage}")),
            verdict => verdict.is_some(),
        }
    }
);

on_any_heap!(
    shm_walk,
    fn shm_heap_walk(
        on: Handle,
        visit: Option<unsafe extern "C" fn(*const Block, *mut c_void) -> c_int>,
        context: *mut c_void,
    ) -> bool {
        let Some(visit) = visit else { return fail(libc::EINVAL, "the callback is null") };
        on.with(|heap| {
            for block in heap.blocks() {
                let block = Block {
                    offset: block.offset,
                    size: block.size as usize,
                    owner: block.owner.map_or(-1, i64::from),
                };
                // SAFETY: the caller's own function, with the arguments that the header describes.
                if unsafe { visit(&raw const block, context) } != 0 {
                    break;
                }
            }
            Ok(())
        })
        .is_some()
    }
);

on_any_heap!(
    shm_trim,
    fn shm_heap_trim(on: Handle, released: *mut usize) -> bool {
        // SAFETY: the header requires null or a writable `size_t`.
        on.with(|heap| heap.trim())
            .map(|bytes| unsafe { fill(released, size_of::<usize>(), &(bytes as usize)) })
            .is_some()
    }
);

on_any_heap!(
    shm_flush,
    fn shm_heap_flush(on: Handle) -> bool {
        match on.with(|heap| Ok(heap.flush())) {
            Some(Err(error)) => fail(
                error.raw_os_error().unwrap_or(libc::EIO),
                format_args!("cannot flush the heap: {error}"),
            ),
            result => result.is_some(),
        }
    }
);
