//! Measures shm_alloc beside other allocators. `benches/README.md` gives the method.
//!
//! The program has two roles. The *supervisor* (`session`, `sections`) starts a fresh copy of itself
//! for each measurement and tabulates the results. That copy (`--run`) opens one allocator (`heap`),
//! does one job (`jobs`) and prints its figures.

mod artifacts;
mod barrier;
mod chart;
mod crew;
mod heap;
mod histogram;
mod jobs;
mod memory;
mod options;
mod peer;
mod random;
mod sections;
mod session;
mod table;
mod threads;

use std::process::ExitCode;

use heap::Heap;
use options::Options;
use session::Session;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The named results of one job.
type Figures = Vec<(&'static str, f64)>;

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let given = |flag: &str| args.iter().any(|arg| arg == flag);
    if given("--help") {
        print!("{}", options::USAGE);
        return ExitCode::SUCCESS;
    }
    // `cargo test --all-targets` passes neither flag.
    if !given("--bench") && !given("--run") {
        return ExitCode::SUCCESS;
    }
    let outcome = Options::parse(args).and_then(|options| match &options.run {
        Some(job) => run(job, &options),
        None => supervise(&options),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

/// Does one job with one allocator in this process.
fn run(job: &str, options: &Options) -> Result<()> {
    let peer = match options.only[..] {
        [] => peer::Peer::Ours,
        [peer] => peer,
        _ => return Err("--run takes one allocator".into()),
    };
    let heap = Heap::open(peer, options)?;
    for (name, value) in jobs::run(job, &heap, options)? {
        println!("{name} {value}");
    }
    Ok(())
}

fn supervise(options: &Options) -> Result<()> {
    let mut session = Session::start(options)?;
    let groups = sections::run(&mut session);
    if session.is_blank() {
        return Err("nothing was measured; --help lists the rows and sections".into());
    }
    if let Some(path) = &options.svg {
        std::fs::write(path, chart::svg(&groups))?;
    }
    session.finish()
}
