//! The tagged stack on its own.

use crate::core::format::{Generation, Stack};
use crate::machine::{model, race, race_all};
use crate::rig::memory::Memory;
use crate::rig::trap::{Steps, interrupt_after};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU32, Region, fence};

const ENTRIES: u32 = 3;

/// A word outside the stack, which stands for what an entry describes.
const GIFT: u64 = 40;

/// A stack that holds `entries`, the last on top.
fn stack_of<'a>(
    region: &'a Region,
    entries: &[u32],
) -> Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32> + use<'a>> {
    let links = |entry: u32| (entry <= ENTRIES).then(|| region.u32(16 + 4 * u64::from(entry)));
    let stack = Stack { head: region.u64(0), generation: Generation(region.u64(8), region.u64(48)), links };
    entries.iter().for_each(|&entry| stack.offer(entry));
    stack
}

fn pop<'a>(stack: &Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>>) -> Option<u32> {
    std::iter::repeat_with(|| stack.peek())
        .take_while(|head| head.top().is_some())
        .find_map(|head| stack.pop_at(head))
}

/// `held` and all that is on the stack, in order.
fn drained<'a>(stack: &Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>>, held: &[Option<u32>]) -> Vec<u32> {
    assert!(stack.is_sound(ENTRIES as usize));
    stack.renew();
    let mut all: Vec<u32> = std::iter::from_fn(|| pop(stack)).chain(held.iter().flatten().copied()).collect();
    all.sort_unstable();
    all
}

/// What an audit does to a stack, of which it finds `entries` to have room.
fn audit<'a>(stack: &Stack<'a, impl Fn(u32) -> Option<&'a AtomicU32>>, entries: impl Iterator<Item = u32>) {
    stack.generation.begin(1);
    fence(SeqCst);
    stack.renew();
    (1..=ENTRIES).filter_map(&stack.links).for_each(|link| stack.generation.scrub(link));
    entries.for_each(|entry| stack.offer(entry));
}

#[test]
fn a_pop_survives_its_entry_leaving_and_coming_back() {
    model(3, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[3, 2, 1]);
        let (slow, kept) = race(
            || pop(&stack),
            || {
                let (first, second) = (pop(&stack), pop(&stack));
                stack.offer(first.unwrap());
                second
            },
        );
        assert_eq!(drained(&stack, &[slow, kept]), [1, 2, 3]);
    });
}

#[test]
fn racing_offers_list_each_entry_once() {
    model(2, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = &stack_of(&region, &[]);
        race_all([1, 1, 2].map(|entry| Box::new(move || stack.offer(entry)) as _).into());
        assert_eq!(drained(stack, &[]), [1, 2]);
    });
}

#[test]
fn a_pop_sees_the_link_of_a_new_top() {
    model(3, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[1]);
        let (popped, ()) = race(|| pop(&stack), || stack.offer(2));
        assert_eq!(drained(&stack, &[popped]), [1, 2]);
    });
}

#[test]
fn an_offer_against_a_pop_is_seen_or_listed() {
    model(3, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let (stack, gift) = (stack_of(&region, &[1]), region.u64(GIFT));
        let ((), seen) = race(
            || {
                gift.store(1, Relaxed);
                stack.offer(1);
            },
            || pop(&stack) == Some(1) && gift.load(Relaxed) == 1,
        );
        assert!(drained(&stack, &[]) == [1] || seen, "the gift is lost");
    });
}

#[test]
fn an_offer_against_a_new_generation_is_listed_once() {
    model(3, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let (stack, gift) = (stack_of(&region, &[2]), region.u64(GIFT));
        race(
            || {
                gift.store(1, Relaxed);
                stack.offer(1);
            },
            || audit(&stack, (1..=2).filter(|&entry| entry == 2 || gift.load(Relaxed) == 1)),
        );
        assert_eq!(drained(&stack, &[]), [1, 2]);
    });
}

#[test]
fn a_pop_of_the_old_generation_spares_the_new() {
    model(2, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[2, 1]);
        race(|| pop(&stack).map(|entry| stack.offer(entry)), || audit(&stack, 1..=2));
        assert_eq!(drained(&stack, &[]), [1, 2]);
    });
}

#[test]
fn two_audits_list_each_entry_once() {
    model(2, || {
        let memory = Memory::new(64, 64);
        let region = memory.region();
        let stack = stack_of(&region, &[2, 1]);
        race(|| audit(&stack, 1..=2), || audit(&stack, 1..=2));
        assert_eq!(drained(&stack, &[]), [1, 2]);
    });
}

#[test]
fn a_check_takes_no_change_for_damage() {
    for has_audit in [false, true] {
        model(2, move || {
            let memory = Memory::new(64, 64);
            let region = memory.region();
            let stack = stack_of(&region, &[2, 1]);
            let change = || match has_audit {
                true => audit(&stack, 1..=2),
                false => {
                    [pop(&stack), pop(&stack)].into_iter().flatten().for_each(|entry| stack.offer(entry))
                }
            };
            assert!(race(|| stack.is_sound(ENTRIES as usize), change).0);
        });
    }
}

#[test]
fn an_offer_that_sleeps_through_every_generation_spoils_nothing_unnoticed() {
    for steps in 0.. {
        let memory = Memory::new(64, 64);
        let (region, same) = (memory.region(), memory.region());
        let stack = stack_of(&region, &[1]);
        let audits = move || {
            let stack = stack_of(&same, &[]);
            for request in 1..=255 {
                stack.generation.begin(request);
                audit(&stack, 1..=2);
            }
        };
        if !interrupt_after(Steps::All, steps, audits, || stack.offer(2)) {
            return assert!(steps > 4);
        }
        assert!(stack.generation.1.load(Relaxed) > 0 || drained(&stack, &[]) == [1, 2]);
    }
}
