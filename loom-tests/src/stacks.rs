//! The tagged stack on its own.

use std::cell::Cell;

use crate::core::format::Stack;
use crate::machine::{model, race, race_all};
use crate::rig::memory::Memory;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU32, Region};

const ENTRIES: u32 = 3;

/// A stack that holds `entries`, the last on top.
fn stack_of<'a>(
    region: &'a Region,
    entries: &[u32],
) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32> + use<'a>> {
    let links = |entry: u32| (entry <= ENTRIES).then(|| region.u32(8 + 4 * u64::from(entry)));
    let stack = Stack { head: region.u64(0), links };
    entries.iter().for_each(|&entry| stack.offer(entry));
    stack
}

/// `held` and all that is on the stack, in order.
fn drained<'a>(stack: &Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>>, held: &[Option<u32>]) -> Vec<u32> {
    assert!(stack.is_sound(stack.peek(), ENTRIES));
    let mut all: Vec<u32> =
        std::iter::from_fn(|| stack.pop()).chain(held.iter().flatten().copied()).collect();
    all.sort_unstable();
    all
}

#[test]
fn a_pop_survives_its_entry_leaving_and_coming_back() {
    model(4, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[3, 2, 1]);
        let (slow, kept) = race(
            || stack.pop(),
            || {
                let (first, second) = (stack.pop(), stack.pop());
                stack.offer(first.unwrap());
                second
            },
        );
        assert_eq!(drained(&stack, &[slow, kept]), [1, 2, 3]);
    });
}

#[test]
fn racing_offers_list_each_entry_once() {
    model(3, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[]);
        race_all(
            [1, 1, 2]
                .map(|entry| {
                    Box::new({
                        let stack = &stack;
                        move || stack.offer(entry)
                    }) as _
                })
                .into(),
        );
        assert_eq!(drained(&stack, &[]), [1, 2]);
    });
}

#[test]
fn an_offer_against_a_pop_is_seen_or_listed() {
    model(4, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let (stack, gift, seen) = (stack_of(&region, &[1]), region.u64(32), Cell::new(false));
        race(
            || {
                gift.store(1, Relaxed);
                stack.offer(1);
            },
            || seen.set(stack.pop() == Some(1) && gift.load(Relaxed) == 1),
        );
        assert!(seen.get() || drained(&stack, &[]) == [1], "the gift is lost");
    });
}
