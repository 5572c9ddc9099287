//! The allocators under comparison.

use std::path::PathBuf;

use crate::options::Options;
use crate::{Result, artifacts};

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Ours,
    /// The same library, opened with `SHM_FIT=tight`.
    Tight,
    /// Another build of our library, to judge a change by.
    Baseline,
    Mimalloc3,
    Snmalloc,
    Mimalloc2,
    Glibc,
    Boost,
    Mm,
    Rts,
    /// Functions that do nothing: what is left is the driver's own cost.
    Driver,
}

impl Peer {
    pub const ALL: [Self; 11] = [
        Self::Ours,
        Self::Tight,
        Self::Baseline,
        Self::Mimalloc3,
        Self::Snmalloc,
        Self::Mimalloc2,
        Self::Glibc,
        Self::Boost,
        Self::Mm,
        Self::Rts,
        Self::Driver,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ours => "shm_alloc",
            Self::Tight => "tight",
            Self::Baseline => "baseline",
            Self::Mimalloc3 => "mimalloc3",
            Self::Snmalloc => "snmalloc",
            Self::Mimalloc2 => "mimalloc2",
            Self::Glibc => "glibc",
            Self::Boost => "boost",
            Self::Mm => "mm",
            Self::Rts => "rts-alloc",
            Self::Driver => "driver",
        }
    }

    pub fn named(name: &str) -> Result<Self> {
        let peer = Self::ALL.into_iter().find(|peer| peer.name() == name);
        peer.ok_or_else(|| format!("no allocator is called {name}").into())
    }

    /// The Debian packages that it needs.
    pub fn packages(self) -> Option<&'static str> {
        match self {
            Self::Mimalloc3 | Self::Snmalloc => Some("cmake and g++"),
            Self::Mimalloc2 => Some("libmimalloc-dev"),
            Self::Boost => Some("libboost1.81-dev and g++"),
            Self::Mm => Some("libmm-dev"),
            _ => None,
        }
    }

    /// Whether its workers are threads rather than processes.
    pub fn is_private(self) -> bool {
        matches!(self, Self::Mimalloc3 | Self::Snmalloc | Self::Mimalloc2 | Self::Glibc)
    }

    /// Whether it is a build of shm_alloc.
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Ours | Self::Tight | Self::Baseline)
    }

    /// Whether it is the build under test, in either fit.
    pub fn is_under_test(self) -> bool {
        matches!(self, Self::Ours | Self::Tight)
    }

    /// Whether it refuses requests once its capacity is taken.
    pub fn can_be_full(self) -> bool {
        !self.is_private() && self != Self::Driver
    }

    /// Whether threads of one process may call it at once.
    pub fn allows_threads(self) -> bool {
        !matches!(self, Self::Mm | Self::Rts)
    }

    /// Its shared library, built if need be; `None` if it is linked into this program.
    pub fn library(self, options: &Options) -> Result<Option<PathBuf>> {
        Ok(Some(match self {
            Self::Ours | Self::Tight => options.lib.clone().map_or_else(artifacts::our_library, Ok)?,
            Self::Baseline => options.baseline.clone().ok_or("--baseline is missing")?,
            Self::Mimalloc3 => artifacts::private_malloc("mi")?,
            Self::Snmalloc => artifacts::private_malloc("sn")?,
            Self::Mimalloc2 => "libmimalloc.so".into(),
            Self::Glibc => "libc.so.6".into(),
            Self::Boost => artifacts::shared_object("g++", "boost_heap.cpp")?,
            Self::Mm => artifacts::system_library("libmm.so")?,
            Self::Rts | Self::Driver => return Ok(None),
        }))
    }
}
