//! Who has each block. It only reads, so it works on a read-only heap.

use std::collections::HashMap;

use crate::core::Process;
use crate::core::sharing::{Control, Named};
use crate::{Block, Heap};

/// Who keeps a block alive, as told by [`Heap::blocks_with_holders`]. Of several, a name counts before a process.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Holder {
    /// The root of this name points to it, or it is part of that queue, topic, map or cell, or of what they have.
    Root(Vec<u8>),
    /// The process with this pid owns it, or holds the shared value that it is part of.
    Process(u32),
    /// It has been let go, and waits for a reader to finish or for a batch.
    Retired,
    /// It is the table of [sites](Heap::sites).
    Tracking,
    /// The heap does not know. Only a program's own offsets lead to it, if any do.
    Unknown,
}

impl Heap {
    /// As [`blocks`](Self::blocks), with the holder of each. It is exact if the heap is quiet, and takes memory in
    /// proportion to the blocks of structures.
    pub fn blocks_with_holders(&self) -> impl Iterator<Item = (Block, Holder)> {
        let (sharing, processes) = (self.sharing(), self.core().processes());
        let (mut holders, mut known) = (Vec::new(), HashMap::new());
        let mut claim = |holder: Holder, mut blocks: Vec<u64>| {
            while let Some(block) = blocks.pop() {
                if !known.contains_key(&block)
                    && known.insert(block, holders.len()).is_none()
                    && sharing.is_shared(Control(block))
                {
                    blocks.extend(sharing.describe(Control(block)).0);
                    blocks.extend(sharing.part_words(Control(block)).map(|word| sharing.look(word)));
                }
            }
            holders.push(holder);
        };
        claim(Holder::Tracking, vec![self.tracking_block().get()]);
        self.roots()
            .into_iter()
            .for_each(|root| claim(Holder::Root(root.name.clone()), self.blocks_under(&root)));
        let holder = |control: u64| Some((control, sharing.describe(Control(control)).1?));
        let holds = self.core().inspect().controls().filter_map(|live| holder(live.offset));
        let pid = |process: Process| Some(processes.identity(processes.process(process.id().into())?)?.pid);
        for (block, process) in
            holds.chain(sharing.guarded().filter(|&(block, _)| sharing.is_shared(Control(block))))
        {
            claim(pid(process).map_or(Holder::Unknown, Holder::Process), vec![block]);
        }
        let retired = sharing
            .names()
            .filter_map(|named| if let Named::Block(block) = named() { Some(block) } else { None });
        claim(Holder::Retired, retired.collect());
        self.blocks().map(move |block| {
            let named =
                || known.get(&block.offset.get()).map_or(Holder::Unknown, |&index| holders[index].clone());
            (block, block.owner.map_or_else(named, Holder::Process))
        })
    }
}
