//! OpenSHMEM 1.4 and its symmetric heap, for the processes of one machine.
//!
//! All memory of a job lies in one sparse memfd:
//!
//! ```text
//! | board | meeting table | books | PE 0: heap, globals | PE 1: heap, globals | ...
//! ```
//!
//! Each PE maps its own heap at one agreed address, and its own globals over those of its
//! executable. It also maps everybody's part as one *window*, so a put or get is a `memmove`.
//!
//! The *books* are a heap of the core whose blocks nobody touches. PE 0 allocates there, and the
//! offset that it gets is the block's offset in the heap of every PE.
//!
//! From the bottom up: `failure`, `settings`, `machine` and `file` know nothing of PEs; `meeting`
//! has the barriers and all waiting; `image`, `space` and `heap` are the symmetric memory; `pe` joins them; `fork`,
//! `exit` and `report` serve it; `api` holds what C sees.

mod api;
mod exit;
mod failure;
mod file;
mod fork;
mod heap;
mod image;
mod ledger;
mod machine;
mod meeting;
mod pe;
mod report;
mod settings;
mod space;
