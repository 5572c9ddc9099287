//! The sections beyond the main table: scaling, steady state and memory.

use std::collections::HashSet;
use std::process::Command;

use super::MIB;
use super::comparison::WORKLOADS;
use crate::artifacts;
use crate::crew::WINDOW_MARK;
use crate::jobs::probes::SHIFTING_LIVE;
use crate::peer::Peer;
use crate::session::{Series, Session};
use crate::table::{BLANK, Table, shown};

pub fn run(session: &mut Session) {
    type Section = fn(&mut Session, Peer);
    let of_ours: [(&str, Section); 5] = [
        ("scaling", scaling),
        ("failing", failing),
        ("steady", steady),
        ("open", open),
        ("metadata", metadata),
    ];
    // These tables have room for one fit.
    if let Some(&ours) = session.among(Peer::is_under_test).first() {
        for (name, section) in of_ours {
            if session.options.selects(name) {
                section(session, ours);
            }
        }
    }
    for (name, section) in
        [("growth", growth as fn(&mut Session)), ("resident", resident), ("shifting", shifting)]
    {
        if session.options.selects(name) {
            section(session);
        }
    }
}

/// Interleaves variants of a job on our heap.
fn variants(session: &mut Session, ours: Peer, jobs: impl IntoIterator<Item = String>) -> Vec<Series> {
    let entries: Vec<_> = jobs.into_iter().map(|job| (ours, job)).collect();
    session.interleave(&entries)
}

fn whole(value: f64) -> String {
    format!("{value:.0}")
}

fn scaling(session: &mut Session, ours: Peer) {
    const STATES: [(&str, &str); 4] = [
        ("empty 1 GiB", ""),
        ("empty 1 TiB", " --capacity 1048576"),
        ("95% full", " --fill packed"),
        ("95% full, scattered", " --fill scattered"),
    ];
    let mut table = Table::new(
        "Cost with one worker as the heap grows or fills.",
        ["workload, heap", "ns", "over empty 1 GiB"],
    );
    // Scattered holes cannot be relied on to hold the large workload's biggest blocks.
    for (job, states) in [("churn", &STATES[..]), ("burst", &STATES[..]), ("large", &STATES[..3])] {
        let all = variants(session, ours, states.iter().map(|(_, flags)| format!("{job}{flags}")));
        for ((state, flags), series) in states.iter().zip(&all) {
            let ratio = series.over(&all[0]).filter(|_| !flags.is_empty());
            let cells = [series.cell("ns", 1.0), shown(ratio)];
            table.row(&format!("{job}, {state}"), cells);
        }
    }
    session.publish(&table);
}

fn growth(session: &mut Session) {
    const COUNTS: [u32; 3] = [5_000, 50_000, 500_000];
    let mut table = Table::new(
        "Ten times the live blocks (burst, one worker): ns per block, and how the total time grows.",
        ["allocator", "5,000", "50,000", "500,000", "5,000 to 50,000", "50,000 to 500,000"],
    );
    let peers = session.among(|peer| peer.is_ours() || peer.is_private());
    let jobs = |&peer: &Peer| COUNTS.map(|count| (peer, format!("burst --live {count}")));
    let all = session.interleave(&peers.iter().flat_map(jobs).collect::<Vec<_>>());
    for (peer, series) in peers.iter().zip(all.chunks(COUNTS.len())) {
        let times = series.iter().map(|series| series.cell("ns", 1.0));
        let steps =
            series.windows(2).map(|pair| shown(pair[1].over(&pair[0]).map(|ratio| ratio.times(10.0))));
        table.row(peer.name(), times.chain(steps));
    }
    session.publish(&table);
}

/// Publishes figures of `job` for several capacities in MiB. A column is a head, figure and unit.
fn by_capacity(
    session: &mut Session,
    ours: Peer,
    caption: &str,
    job: &str,
    capacities: &[(&str, u32)],
    columns: &[(&str, &str, f64)],
) {
    let mut table = Table::new(caption, ["heap"].into_iter().chain(columns.iter().map(|column| column.0)));
    let all = variants(session, ours, capacities.iter().map(|(_, mib)| format!("{job} --capacity {mib}")));
    for ((name, _), series) in capacities.iter().zip(all) {
        table.row(name, columns.iter().map(|&(_, figure, unit)| series.cell(figure, unit)));
    }
    session.publish(&table);
}

fn failing(session: &mut Session, ours: Peer) {
    by_capacity(
        session,
        ours,
        "Nanoseconds per failing request on a heap full of 256 B blocks. Holes: every other one is free.",
        "failing",
        &[("64 MiB", 64), ("1 GiB", 1024)],
        &[
            ("256 B, repeated", "small", 1.0),
            ("1 MiB, first", "large_first", 1.0),
            ("1 MiB, repeated", "large", 1.0),
            ("holes, 1 MiB, first", "holes_first", 1.0),
            ("holes, 1 MiB, repeated", "holes", 1.0),
        ],
    );
}

fn open(session: &mut Session, ours: Peer) {
    by_capacity(
        session,
        ours,
        "Microseconds to create a heap, to allocate its first block and to open it again.",
        "open",
        &[("1 MiB", 1), ("1 GiB", 1 << 10), ("1 TiB", 1 << 20)],
        &[
            ("create", "create", 1e3),
            ("first block", "first", 1e3),
            ("open", "reopen", 1e3),
            ("file KiB", "backing", 1024.0),
        ],
    );
}

/// Counts the calls that each worker made between its two marks, in the log of `strace -f`.
fn calls_in_windows(log: &str, ignored: Option<&str>) -> Option<usize> {
    let mark = format!("close({WINDOW_MARK}");
    let (mut inside, mut calls) = (HashSet::new(), None);
    for (worker, call) in log.lines().filter_map(|line| line.split_once(' ')) {
        let call = call.trim_start();
        if call.starts_with(&mark) {
            calls.get_or_insert(0);
            if !inside.remove(worker) {
                inside.insert(worker);
            }
        } else if inside.contains(worker)
            && call.starts_with(char::is_alphabetic)
            && !ignored.is_some_and(|name| call.starts_with(name))
        {
            calls = calls.map(|calls| calls + 1);
        }
    }
    calls
}

fn steady(session: &mut Session, ours: Peer) {
    let log = artifacts::scratch("strace.log");
    let strace = ["strace", "-f", "-o", &log.to_string_lossy()];
    let traced = artifacts::output(Command::new(strace[0]).args(&strace[1..]).arg("true"));
    if let Err(error) = &traced {
        session.say(&format!("Not counting system calls: install strace ({error}).\n"));
    }
    let mut table = Table::new(
        "System calls and page faults of all workers in 0.6 s, after a warm-up of 0.3 s.",
        ["workload", "operations", "system calls", "page faults"],
    );
    // `tail` repeats `churn`, and `server` starts threads, which takes calls of its own.
    for (name, job) in WORKLOADS.into_iter().filter(|(name, _)| !matches!(*name, "tail-8" | "server-2")) {
        let wrapper = if traced.is_ok() { &strace[..] } else { &[] };
        let series = session.once(wrapper, ours, &format!("{job} --ms 600"));
        // The ring yields while it waits; that is the driver's call.
        let ignored = matches!(job, "handoff" | "batches").then_some("sched_yield");
        let calls = std::fs::read_to_string(&log).ok().and_then(|log| calls_in_windows(&log, ignored));
        let _ = std::fs::remove_file(&log);
        let calls = calls.map_or(BLANK.into(), |calls| calls.to_string());
        table.row(name, [series.cell_with("ops", whole), calls, series.cell_with("faults", whole)]);
    }
    session.publish(&table);
}

fn metadata(session: &mut Session, ours: Peer) {
    let mut table = Table::new(
        "Memory of the file beyond 256 MiB of live blocks, in percent of those.",
        ["block", "overhead"],
    );
    for size in [16, 64, 1024, 65536] {
        let series = session.once(&[], ours, &format!("metadata --size {size}"));
        table.row(&format!("{size} B"), [series.cell("percent", 1.0)]);
    }
    session.publish(&table);
}

fn resident(session: &mut Session) {
    let heads = ["allocator", "after 1.5 s", "3 s later", "million blocks between"];
    let mut table = Table::new("MiB in use in a long handoff.", heads);
    for peer in session.among(|peer| peer.is_ours() || peer.is_private()) {
        let series = session.once(&[], peer, "handoff --ms 3000");
        let columns = [("bytes_before", MIB), ("bytes_after", MIB), ("ops", 1e6)];
        table.row(peer.name(), columns.map(|(figure, unit)| series.cell(figure, unit)));
    }
    session.publish(&table);
}

fn shifting(session: &mut Session) {
    let mut table = Table::new(
        &format!("Peak MiB while {} MiB of live blocks cycle through four size mixes.", SHIFTING_LIVE >> 20),
        ["allocator", "first mix", "1 cycle", "10 cycles", "30 cycles", "60 cycles"],
    );
    for peer in session.among(|peer| peer.is_ours() || peer.is_private()) {
        let series = session.once(&[], peer, "shifting");
        table.row(peer.name(), ["phase", "1", "10", "30", "60"].map(|figure| series.cell(figure, MIB)));
    }
    session.publish(&table);
}
