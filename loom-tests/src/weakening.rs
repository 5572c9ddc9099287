//! Weakening one fence or ordering while the models run, to learn whether any of them notices.
//!
//! A *site* is a call of an atomic operation or a fence in the shipped code. The rig learns it
//! through `#[track_caller]`, so no weakening needs a build of its own. Two environment variables
//! drive this module, and `weaken.py` drives those:
//!
//! - `LOOM_LIST_SITES` prints each weakening that a race gives occasion for, as
//!   `site src/a.rs:7:21 load Acquire to Relaxed`.
//! - `LOOM_WEAKEN="src/a.rs:7:21 load Acquire to Relaxed"` carries one out. A file or a folder in
//!   place of the site stands for all the sites in it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::panic::Location;
use std::sync::LazyLock;

use crate::sync::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};

pub const WEAKEN: &str = "LOOM_WEAKEN";
const LIST_SITES: &str = "LOOM_LIST_SITES";

/// The place and the name of the weakening to carry out.
static CHOSEN: LazyLock<Option<(String, String)>> = LazyLock::new(|| {
    let value = std::env::var(WEAKEN).ok()?;
    let (place, name) = value.split_once(' ').expect("a place and a weakening");
    Some((place.into(), name.into()))
});
static IS_LISTING: LazyLock<bool> = LazyLock::new(|| std::env::var_os(LIST_SITES).is_some());

thread_local! {
    /// The weakenings met so far, and whether each is the chosen one.
    static MET: RefCell<HashMap<(*const Location<'static>, Weakening), bool>> = RefCell::default();
}

/// What an ordering belongs to. An exchange that fails is a load.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    Load,
    Store,
    Update,
    Fence,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Weakening {
    /// From the first ordering to the second. A Relaxed fence is none.
    Ordering(Role, Ordering, Ordering),
    NoLightFence,
    NoHeavyFence,
    /// A heavy fence for the machine covers one process, and one for a process covers one thread.
    ShorterReach,
}

impl fmt::Display for Weakening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ordering(Role::Load, from, to) => write!(f, "load {from:?} to {to:?}"),
            Self::Ordering(Role::Store, from, to) => write!(f, "store {from:?} to {to:?}"),
            Self::Ordering(Role::Update, from, to) => write!(f, "update {from:?} to {to:?}"),
            Self::Ordering(Role::Fence, from, to) => write!(f, "fence {from:?} to {to:?}"),
            Self::NoLightFence => f.write_str("no light fence"),
            Self::NoHeavyFence => f.write_str("no heavy fence"),
            Self::ShorterReach => f.write_str("shorter reach"),
        }
    }
}

impl Weakening {
    /// Whether to carry this out at the caller's site.
    #[track_caller]
    pub fn applies(self) -> bool {
        if CHOSEN.is_none() && !*IS_LISTING {
            return false;
        }
        let site = Location::caller();
        MET.with_borrow_mut(|met| *met.entry((site, self)).or_insert_with(|| self.meet(site)))
    }

    fn meet(self, site: &Location<'_>) -> bool {
        // The shipped code is included through paths that climb to the root of the repository.
        let file = site.file().rsplit("../").next().unwrap();
        let site = format!("{file}:{}:{}", site.line(), site.column());
        if *IS_LISTING {
            println!("\nsite {site} {self}");
        }
        CHOSEN.as_ref().is_some_and(|(place, name)| {
            let rest = site.strip_prefix(place.trim_end_matches('/'));
            *name == self.to_string()
                && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([':', '/']))
        })
    }
}

/// The ordering to use at the caller's site in place of `order`: the same, or one step weaker.
#[track_caller]
pub fn ordering(role: Role, order: Ordering) -> Ordering {
    let steps: &[Ordering] = match (order, role) {
        (SeqCst, Role::Load) => &[Acquire],
        (SeqCst, Role::Store) => &[Release],
        (SeqCst, _) => &[AcqRel],
        (AcqRel, _) => &[Acquire, Release],
        (Acquire | Release, _) => &[Relaxed],
        _ => &[],
    };
    // A closure would become the site.
    for &weaker in steps {
        if Weakening::Ordering(role, order, weaker).applies() {
            return weaker;
        }
    }
    order
}
