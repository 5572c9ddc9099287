//! The store of all memory: a buddy tree over the units, tagged stacks of its free runs, and the
//! record of which pages are backed. It knows nothing of spans or caches.

mod backing;
mod buddy;
mod claim;
mod index;
mod node;
mod runs;

pub use backing::{Age, Backing, Side};
pub use claim::{Search, Tree};
pub use index::Want;
pub use node::{FAN, Node, Phase};
