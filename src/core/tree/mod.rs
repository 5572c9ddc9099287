//! The store of all memory: a buddy tree over the units, and the record of which pages are backed.
//! It knows nothing of spans, caches or processes.

mod backing;
mod buddy;
mod node;

pub use backing::{Backing, Depth, Side, pages_for};
pub use buddy::{Search, Tree};
pub use node::{FAN, Node, NodeWord, Phase, Rank, rank_of, run};
