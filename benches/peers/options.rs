//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use crate::Result;
use crate::peer::Peer;

pub const USAGE: &str = "\
cargo bench --bench peers -- [FILTER...] [OPTION...]

A filter selects the rows and sections whose names start with it.
  speed     pair churn-1 churn-2 churn-8 burst-2 handoff large-2 tail-8 server-2 batches in-order
            reverse replay-cc1 replay-python3 (`table`: all of these)
  crowding  cache-16M cache-512M cache-1G threads-churn threads-1000 slowest-alone slowest-busy
            slowest-idle-process slowest-idle-threads slowest-dying slowest-killed
  density   density-40 density-136 density-4200 density-33000 density-70000 density-602112
            density-6220800 density-300M density-mix-32-1K density-mix-100-100K density-mix-64K-16M
            sweep-40-1K sweep-1K-64K sweep-64K-4M sweep-4M-512M
  sections  scaling failing steady open metadata growth resident shifting

  --only A,B        of shm_alloc, tight, mimalloc3, snmalloc, mimalloc2, glibc, boost, mm, rts-alloc,
                    driver
  --repeats N       measurements per cell (3)
  --ms N            length of one measurement; a warm-up of half that precedes it (150)
  --lib FILE        measure this libshm_alloc.so rather than building one
  --baseline FILE   add this other libshm_alloc.so as the contestant `baseline`
  --markdown FILE   write the tables
  --svg FILE        write the chart of ratios

One job in this process, for a profiler or for figures that no row has:
  --run JOB         pair churn burst handoff large tail server batches in-order reverse cc1 python3
                    cache short-threads live-threads slowest density failing open metadata shifting
  --ops N           operations per worker, rounded up to whole batches; no warm-up, no time limit
  --workers N       (1; handoff and batches round up to pairs)
  --threads N       in short-threads (3000), in live-threads (1000), or idle neighbours (1)
  --neighbours HOW  in slowest: none, busy, idle, dying or killed
  --live N          live blocks per worker in churn, burst, large, tail, server, in-order and reverse
  --size N          block size in in-order, reverse, density and metadata (64)
  --most N          in density: a mix of sizes from --size to this
  --refills N       in density: how often to free half and fill again (0)
  --seed N          in density: which random sizes and frees (0)
  --capacity MIB    size of a shared heap (1024)
  --fill HOW        first fill 95% of the heap: packed, or scattered for random holes
  --limit SECONDS   give up after this long
";

/// Where the free 5% of a nearly full heap lies.
#[derive(Clone, Copy, PartialEq)]
pub enum Fill {
    Packed,
    Scattered,
}

/// Who else uses the heap while the slowest call is sought.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Neighbours {
    #[default]
    None,
    Busy,
    /// They warm their caches before each round, and sleep through it.
    Idle,
    /// One after another, each works a little and exits.
    Dying,
    /// One after another, each is killed at work.
    Killed,
}

#[derive(Default)]
pub struct Options {
    pub filters: Vec<String>,
    pub only: Vec<Peer>,
    pub repeats: usize,
    pub duration: Duration,
    pub lib: Option<PathBuf>,
    pub baseline: Option<PathBuf>,
    pub markdown: Option<PathBuf>,
    pub svg: Option<PathBuf>,
    pub run: Option<String>,
    pub ops: Option<u64>,
    pub workers: usize,
    pub threads: Option<usize>,
    pub neighbours: Neighbours,
    pub live: Option<usize>,
    pub size: usize,
    pub most: Option<usize>,
    pub refills: u32,
    pub seed: usize,
    /// In bytes.
    pub capacity: usize,
    pub fill: Option<Fill>,
    /// In seconds; 0 for none.
    pub limit: u32,
}

impl Options {
    pub fn parse(args: Vec<String>) -> Result<Self> {
        let mut options = Self {
            repeats: 3,
            duration: Duration::from_millis(150),
            workers: 1,
            size: 64,
            capacity: 1 << 30,
            ..Self::default()
        };
        let mut args = args.into_iter().filter(|arg| arg != "--bench");
        while let Some(arg) = args.next() {
            if arg.starts_with('-') {
                let value = args.next().ok_or(format!("{arg} needs a value"))?;
                options.set(&arg, &value).map_err(|error| format!("{arg} {value}: {error}"))?;
            } else {
                options.filters.push(arg);
            }
        }
        Ok(options)
    }

    fn set(&mut self, flag: &str, value: &str) -> Result<()> {
        let count = || value.parse().map(std::num::NonZeroU32::get);
        match flag {
            "--only" => self.only = value.split(',').map(Peer::named).collect::<Result<_>>()?,
            "--repeats" => self.repeats = count()? as usize,
            "--ms" => self.duration = Duration::from_millis(count()?.into()),
            "--lib" => self.lib = Some(std::fs::canonicalize(value)?),
            "--baseline" => self.baseline = Some(std::fs::canonicalize(value)?),
            "--markdown" => self.markdown = Some(value.into()),
            "--svg" => self.svg = Some(value.into()),
            "--run" => self.run = Some(value.into()),
            "--ops" => self.ops = Some(count()?.into()),
            "--workers" => self.workers = count()? as usize,
            "--threads" => self.threads = Some(count()? as usize),
            "--neighbours" if value == "none" => self.neighbours = Neighbours::None,
            "--neighbours" if value == "busy" => self.neighbours = Neighbours::Busy,
            "--neighbours" if value == "idle" => self.neighbours = Neighbours::Idle,
            "--neighbours" if value == "dying" => self.neighbours = Neighbours::Dying,
            "--neighbours" if value == "killed" => self.neighbours = Neighbours::Killed,
            "--live" => self.live = Some(count()? as usize),
            "--size" => self.size = (count()? as usize).max(size_of::<u64>()),
            "--most" => self.most = Some((count()? as usize).max(size_of::<u64>())),
            "--refills" => self.refills = value.parse()?,
            "--seed" => self.seed = value.parse()?,
            "--capacity" => self.capacity = (count()? as usize) << 20,
            "--fill" if value == "packed" => self.fill = Some(Fill::Packed),
            "--fill" if value == "scattered" => self.fill = Some(Fill::Scattered),
            "--limit" => self.limit = count()?,
            _ => return Err("not understood; see --help".into()),
        }
        Ok(())
    }

    pub fn selects(&self, name: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| name.starts_with(filter))
    }
}
