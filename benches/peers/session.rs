//! Starts one process per measurement and collects the figures and the report.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::Result;
use crate::heap::{self, Library};
use crate::options::Options;
use crate::peer::Peer;
use crate::table::{BLANK, Spread, Table, number};

/// mm can take seconds over one batch. Its repeats stop once they cost this many times the usual.
const PATIENCE: u32 = 4;

/// The runs of one job with one allocator.
#[derive(Default)]
pub struct Series {
    runs: Vec<HashMap<String, f64>>,
    failure: Option<String>,
    spent: Duration,
}

impl Series {
    fn values(&self, figure: &str) -> Vec<f64> {
        let runs = self.runs.iter().filter(|_| self.failure.is_none());
        runs.filter_map(|run| run.get(figure).copied()).collect()
    }

    pub fn spread(&self, figure: &str) -> Option<Spread> {
        Spread::of(self.values(figure))
    }

    /// The median in `unit`s, or why there is none.
    pub fn cell(&self, figure: &str, unit: f64) -> String {
        self.cell_with(figure, |median| number(median / unit))
    }

    pub fn cell_with(&self, figure: &str, show: impl Fn(f64) -> String) -> String {
        match (&self.failure, self.spread(figure)) {
            (Some(failure), _) => format!("n/a: {failure}"),
            (None, Some(spread)) => show(spread.median),
            (None, None) => BLANK.into(),
        }
    }

    /// This time over `other`'s, taken between runs of the same round so that drift cancels.
    pub fn over(&self, other: &Self) -> Option<Spread> {
        let pairs = self.values("ns").into_iter().zip(other.values("ns"));
        Spread::of(pairs.map(|(ours, theirs)| ours / theirs).collect())
    }
}

/// The series of several allocators on one job.
pub struct Lineup(pub Vec<(Peer, Series)>);

impl Lineup {
    pub fn of(&self, wanted: Peer) -> Option<&Series> {
        self.0.iter().find(|(peer, _)| *peer == wanted).map(|(_, series)| series)
    }

    /// The time of `a` over that of `b`.
    pub fn ratio(&self, a: Peer, b: Peer) -> Option<Spread> {
        self.of(a)?.over(self.of(b)?)
    }

    /// Each allocator's median in `unit`s.
    pub fn cells(&self, figure: &str, unit: f64) -> impl Iterator<Item = String> {
        self.0.iter().map(move |(_, series)| series.cell(figure, unit))
    }
}

pub struct Session<'a> {
    pub options: &'a Options,
    /// Those that were asked for and are present.
    pub peers: Vec<Peer>,
    our_library: Option<PathBuf>,
    report: String,
    tables: usize,
    we_failed: bool,
}

impl<'a> Session<'a> {
    pub fn start(options: &'a Options) -> Result<Self> {
        let mut session = Self {
            options,
            peers: Vec::new(),
            our_library: None,
            report: String::new(),
            tables: 0,
            we_failed: false,
        };
        session.say(&format!("{}\n", machine()));
        for peer in Peer::ALL {
            let wanted = match peer {
                Peer::Baseline => options.baseline.is_some(),
                _ => options.only.is_empty() || options.only.contains(&peer),
            };
            if !wanted {
                continue;
            }
            let library = peer.library(options);
            if let Some(packages) = peer.packages() {
                let loaded = library.and_then(|path| path.as_deref().map(Library::load).transpose());
                if let Err(error) = loaded {
                    session.say(&format!("Skipping {}: install {packages} ({error}).\n", peer.name()));
                    continue;
                }
            } else if peer.is_under_test() && session.our_library.is_none() {
                session.our_library = library?;
            }
            session.peers.push(peer);
        }
        Ok(session)
    }

    pub fn say(&mut self, text: &str) {
        println!("{text}");
        self.report += text;
        self.report.push('\n');
    }

    pub fn publish(&mut self, table: &Table) {
        if table.has_content() {
            self.tables += 1;
            self.say(&table.to_string());
        }
    }

    pub fn is_blank(&self) -> bool {
        self.tables == 0
    }

    /// Writes the report. It is an error if the build under test could not finish a job.
    pub fn finish(self) -> Result<()> {
        if let Some(path) = &self.options.markdown {
            std::fs::write(path, self.report.trim_end().to_owned() + "\n")?;
        }
        if self.we_failed { Err("shm_alloc failed a job".into()) } else { Ok(()) }
    }

    /// Runs `job`, the words after `--run`, in a fresh process under the command `wrapper`.
    fn launch(&self, wrapper: &[&str], peer: Peer, job: &str) -> Result<HashMap<String, f64>> {
        let ms = self.options.duration.as_millis();
        let limit = (if peer == Peer::Mm { 4 } else { 30 } + ms / 250).to_string();
        let program = std::env::current_exe()?;
        let mut words = wrapper.iter().map(PathBuf::from).chain([program]);
        let mut command = Command::new(words.next().expect("the program is there"));
        command.args(words).args(["--only", peer.name(), "--ms", &ms.to_string(), "--limit", &limit]);
        for (flag, path) in [("--lib", &self.our_library), ("--baseline", &self.options.baseline)] {
            if let Some(path) = path {
                command.arg(flag).arg(path);
            }
        }
        command.arg("--run").args(job.split(' '));
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let process = child.id();
        let output = child.wait_with_output()?;
        heap::remove_files(process);
        if output.status.signal() == Some(libc::SIGALRM) {
            return Err("timed out".into());
        }
        if !output.status.success() {
            let errors = String::from_utf8_lossy(&output.stderr);
            let cause = errors.lines().find(|line| !line.is_empty());
            return Err(cause.map_or(output.status.to_string(), String::from).into());
        }
        let text = String::from_utf8(output.stdout)?;
        let figures = text.lines().filter_map(|line| line.split_once(' '));
        figures.map(|(name, value)| Ok((name.into(), value.parse()?))).collect()
    }

    fn extend(&mut self, series: &mut Series, wrapper: &[&str], peer: Peer, job: &str) {
        let start = Instant::now();
        match self.launch(wrapper, peer, job) {
            Ok(figures) => series.runs.push(figures),
            Err(error) => {
                self.we_failed |= peer.is_under_test();
                series.failure = Some(error.to_string());
            }
        }
        series.spent += start.elapsed();
    }

    /// One run, for figures that do not depend on timing.
    pub fn once(&mut self, wrapper: &[&str], peer: Peer, job: &str) -> Series {
        let mut series = Series::default();
        self.extend(&mut series, wrapper, peer, job);
        series
    }

    /// Runs the entries in turn, round after round, each round starting one entry later.
    pub fn interleave(&mut self, entries: &[(Peer, String)]) -> Vec<Series> {
        let allowance =
            self.options.duration.max(Duration::from_millis(150)) * PATIENCE * self.options.repeats as u32;
        let mut all: Vec<Series> = entries.iter().map(|_| Series::default()).collect();
        for round in 0..self.options.repeats {
            for turn in 0..entries.len() {
                let index = (round + turn) % entries.len();
                let ((peer, job), series) = (&entries[index], &mut all[index]);
                let tired = *peer == Peer::Mm && series.spent > allowance;
                if series.failure.is_none() && !tired {
                    self.extend(series, &[], *peer, job);
                }
            }
        }
        all
    }

    /// Those of the session's allocators that suit a table.
    pub fn among(&self, suits: impl Fn(Peer) -> bool) -> Vec<Peer> {
        self.peers.iter().copied().filter(|&peer| suits(peer)).collect()
    }

    /// Measures `job` with each of `peers`.
    pub fn compare(&mut self, peers: &[Peer], job: &str) -> Lineup {
        let entries: Vec<_> = peers.iter().map(|&peer| (peer, job.to_owned())).collect();
        Lineup(peers.iter().copied().zip(self.interleave(&entries)).collect())
    }
}

fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{}, {} CPUs, Linux {}, load {} at the start. Cells are medians; brackets hold the range.",
        model.map_or(std::env::consts::ARCH, |(_, name)| name),
        std::thread::available_parallelism().map_or(1, usize::from),
        read("/proc/sys/kernel/osrelease").trim(),
        read("/proc/loadavg").split(' ').next().unwrap_or_default(),
    )
}
