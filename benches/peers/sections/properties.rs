//! The sections beyond the main table: traces, scaling, steady state and memory.

use std::collections::HashSet;
use std::process::Command;

use super::MIB;
use super::comparison::ROWS;
use crate::artifacts;
use crate::crew::WINDOW_MARK;
use crate::jobs::probes::SHIFTING_LIVE;
use crate::peer::Peer;
use crate::session::{Series, Session};
use crate::table::{BLANK, Table, shown, verdict};

pub fn run(session: &mut Session) {
    type Section = fn(&mut Session);
    let sections: [(&str, Section); 9] = [
        ("replay", replay),
        ("scaling", scaling),
        ("live", live),
        ("failing", failing),
        ("steady", steady),
        ("open", open),
        ("metadata", metadata),
        ("resident", resident),
        ("shifting", shifting),
    ];
    for (name, section) in sections {
        let beside_peers = matches!(name, "replay" | "resident" | "shifting");
        if session.options.selects(name) && (beside_peers || session.peers.contains(&Peer::Ours)) {
            section(session);
        }
    }
}

/// Interleaves variants of a job on our heap.
fn variants(session: &mut Session, jobs: impl IntoIterator<Item = String>) -> Vec<Series> {
    let entries: Vec<_> = jobs.into_iter().map(|job| (Peer::Ours, job)).collect();
    session.interleave(&entries)
}

fn whole(value: f64) -> String {
    format!("{value:.0}")
}

fn replay(session: &mut Session) {
    for (program, package) in [("cc1", "gcc"), ("python3", "python3 and gcc")] {
        if let Err(error) = artifacts::trace(program) {
            session.say(&format!("Skipping the trace of {program}: install {package} ({error}).\n"));
            continue;
        }
        let lineup = session.compare(&session.peers.clone(), program);
        let Some((_, sample)) = lineup.0.iter().find(|(_, series)| series.spread("live").is_some()) else {
            session.say(&format!("No allocator could replay the trace of {program}.\n"));
            continue;
        };
        let caption = format!(
            "Trace of {program}: {} blocks, at most {} MiB live.",
            sample.cell_with("blocks", whole),
            sample.cell("live", MIB),
        );
        let heads = ["allocator", "ns per block", "over mimalloc", "peak resident MiB", "peak file MiB"];
        let mut table = Table::new(&caption, heads);
        for (peer, series) in &lineup.0 {
            let ratio = shown(lineup.ratio(*peer, Peer::Mimalloc));
            let memory = |figure| match series.spread(figure) {
                Some(_) if *peer != Peer::Driver => series.cell(figure, MIB),
                _ => BLANK.into(),
            };
            table.row(peer.name(), [series.cell("ns", 1.0), ratio, memory("resident"), memory("backing")]);
        }
        session.publish(&table);
    }
}

fn scaling(session: &mut Session) {
    const STATES: [(&str, &str); 4] = [
        ("empty 1 GiB", ""),
        ("empty 1 TiB", " --capacity 1048576"),
        ("95% full", " --fill packed"),
        ("95% full, scattered", " --fill scattered"),
    ];
    let mut table = Table::new(
        "Cost with one worker as the heap grows or fills.",
        ["workload, heap", "ns", "over empty 1 GiB", "target"],
    );
    // Scattered holes cannot be relied on to hold the large workload's biggest blocks.
    for (job, states) in [("churn", &STATES[..]), ("burst", &STATES[..]), ("large", &STATES[..3])] {
        let all = variants(session, states.iter().map(|(_, flags)| format!("{job}{flags}")));
        for ((state, flags), series) in states.iter().zip(&all) {
            let ratio = series.over(&all[0]).filter(|_| !flags.is_empty());
            let cells = [series.cell("ns", 1.0), shown(ratio), verdict("1.5", ratio, |ratio| ratio <= 1.5)];
            table.row(&format!("{job}, {state}"), cells);
        }
    }
    session.publish(&table);
}

fn live(session: &mut Session) {
    const COUNTS: [u32; 3] = [5_000, 50_000, 500_000];
    let mut table = Table::new(
        "Allocating and freeing ten times the blocks (burst, one worker). Cache misses are included.",
        ["live blocks", "ns per block", "total time over the row above"],
    );
    let all = variants(session, COUNTS.map(|count| format!("burst --live {count}")));
    for (index, series) in all.iter().enumerate() {
        let ratio = index.checked_sub(1).and_then(|above| series.over(&all[above]));
        let total = shown(ratio.map(|ratio| ratio.times(10.0)));
        table.row(&COUNTS[index].to_string(), [series.cell("ns", 1.0), total]);
    }
    session.publish(&table);
}

/// Publishes figures of `job` for several capacities in MiB. A column is a head, figure and unit.
fn by_capacity(
    session: &mut Session,
    caption: &str,
    job: &str,
    capacities: &[(&str, u32)],
    columns: &[(&str, &str, f64)],
) {
    let mut table = Table::new(caption, ["heap"].into_iter().chain(columns.iter().map(|column| column.0)));
    let all = variants(session, capacities.iter().map(|(_, mib)| format!("{job} --capacity {mib}")));
    for ((name, _), series) in capacities.iter().zip(all) {
        table.row(name, columns.iter().map(|&(_, figure, unit)| series.cell(figure, unit)));
    }
    session.publish(&table);
}

fn failing(session: &mut Session) {
    by_capacity(
        session,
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

fn open(session: &mut Session) {
    by_capacity(
        session,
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

fn steady(session: &mut Session) {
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
    for row in ROWS.iter().filter(|row| !row.job.starts_with("tail")) {
        let wrapper = if traced.is_ok() { &strace[..] } else { &[] };
        let series = session.once(wrapper, Peer::Ours, &format!("{} --ms 600", row.job));
        // The ring yields while it waits; that is the driver's call.
        let ignored = (row.job == "handoff").then_some("sched_yield");
        let calls = std::fs::read_to_string(&log).ok().and_then(|log| calls_in_windows(&log, ignored));
        let _ = std::fs::remove_file(&log);
        let calls = calls.map_or(BLANK.into(), |calls| calls.to_string());
        table.row(row.name, [series.cell_with("ops", whole), calls, series.cell_with("faults", whole)]);
    }
    session.publish(&table);
}

fn metadata(session: &mut Session) {
    let mut table = Table::new(
        "Memory of the file beyond 256 MiB of live blocks, in percent of those.",
        ["block", "overhead", "target"],
    );
    for (size, target) in [(16, 8.0), (64, 2.0), (1024, 2.0), (65536, 2.0)] {
        let series = session.once(&[], Peer::Ours, &format!("metadata --size {size}"));
        let met = verdict(&whole(target), series.spread("percent"), |percent| percent < target);
        table.row(&format!("{size} B"), [series.cell("percent", 1.0), met]);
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
