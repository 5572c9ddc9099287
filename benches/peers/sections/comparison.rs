//! The main table: every allocator on every workload, and our time over that of the fastest.

use super::MIB;
use crate::artifacts;
use crate::chart::Group;
use crate::peer::Peer;
use crate::session::{Lineup, Session};
use crate::table::{BLANK, Table, shown};

/// Each row's name and job.
pub const WORKLOADS: [(&str, &str); 12] = [
    ("pair", "pair"),
    ("churn-1", "churn"),
    ("churn-2", "churn --workers 2"),
    ("churn-8", "churn --workers 8"),
    ("burst-2", "burst --workers 2"),
    ("handoff", "handoff"),
    ("large-2", "large --workers 2"),
    ("tail-8", "tail --workers 8"),
    ("server-2", "server --workers 2"),
    ("batches", "batches"),
    ("in-order", "in-order"),
    ("reverse", "reverse"),
];

/// Each row's name, the program that it replays, and the packages that recording it needs.
const TRACES: [(&str, &str, &str); 2] =
    [("replay-cc1", "cc1", "gcc"), ("replay-python3", "python3", "python3 and gcc")];

type Rows = [(&'static str, Lineup)];

pub fn run(session: &mut Session) -> Vec<Group> {
    let rows = measure(session);
    let ours = session.among(Peer::is_ours);
    for table in [times(&session.peers, &rows), over_fastest(&ours, &rows), over_others(&rows)] {
        session.publish(&table);
    }
    // mm's heap is in no file, so its memory cannot be told in every row.
    session.publish(&memory(&session.among(|peer| !matches!(peer, Peer::Driver | Peer::Mm)), &rows));
    let group = |(name, lineup): &(&'static str, Lineup)| {
        let fastest = fastest(lineup)?;
        let bars = ours.iter().filter_map(|&peer| Some((peer, lineup.ratio(peer, fastest)?))).collect();
        Some(Group { name, bars })
    };
    rows.iter().filter_map(group).collect()
}

fn measure(session: &mut Session) -> Vec<(&'static str, Lineup)> {
    let options = session.options;
    let selected = |name| options.selects(name) || options.filters.iter().any(|filter| filter == "table");
    let mut jobs: Vec<_> = WORKLOADS.into_iter().filter(|&(name, _)| selected(name)).collect();
    for (name, program, packages) in TRACES.into_iter().filter(|&(name, ..)| selected(name)) {
        match artifacts::trace(program) {
            Ok(_) => jobs.push((name, program)),
            Err(error) => session.say(&format!("Skipping {name}: install {packages} ({error}).\n")),
        }
    }
    let peers = session.peers.clone();
    jobs.into_iter().map(|(name, job)| (name, session.compare(&peers, job))).collect()
}

/// The one of mimalloc 3 and snmalloc with the lower median. Choosing anew in each round would
/// credit the pair with the luck of both.
fn fastest(lineup: &Lineup) -> Option<Peer> {
    let median = |peer| Some((peer, lineup.of(peer)?.spread("ns")?.median));
    let medians = [Peer::Mimalloc3, Peer::Snmalloc].into_iter().filter_map(median);
    medians.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(peer, _)| peer)
}

fn times(peers: &[Peer], rows: &Rows) -> Table {
    let caption = "Nanoseconds per allocation and free (tail: 99.9th percentile of one step).";
    let mut table = Table::by_peer(caption, "workload", peers);
    for (name, lineup) in rows {
        table.row(name, lineup.cells("ns", 1.0));
    }
    table
}

fn over_fastest(ours: &[Peer], rows: &Rows) -> Table {
    let heads = ["workload"].into_iter().chain(ours.iter().map(|peer| peer.name())).chain(["over"]);
    let mut table = Table::new("Our time over the faster of mimalloc 3 and snmalloc.", heads);
    for (name, lineup) in rows {
        if let Some(fastest) = fastest(lineup).filter(|_| !ours.is_empty()) {
            let ratios = ours.iter().map(|&peer| shown(lineup.ratio(peer, fastest)));
            table.row(name, ratios.chain([fastest.name().into()]));
        }
    }
    table
}

fn over_others(rows: &Rows) -> Table {
    const PAIRS: [(Peer, Peer); 5] = [
        (Peer::Ours, Peer::Baseline),
        (Peer::Tight, Peer::Baseline),
        (Peer::Ours, Peer::Mimalloc2),
        (Peer::Boost, Peer::Ours),
        (Peer::Rts, Peer::Ours),
    ];
    let heads = PAIRS.map(|(a, b)| format!("{} / {}", a.name(), b.name()));
    let heads = ["workload"].into_iter().chain(heads.iter().map(String::as_str));
    let mut table = Table::new("Other ratios of time.", heads);
    for (name, lineup) in rows {
        table.row(name, PAIRS.map(|(a, b)| shown(lineup.ratio(a, b))));
    }
    table
}

fn memory(peers: &[Peer], rows: &Rows) -> Table {
    let heads = ["workload", "asked for"].into_iter().chain(peers.iter().map(|peer| peer.name()));
    let mut table = Table::new("MiB in use.", heads);
    for (name, lineup) in rows {
        let lines: &[_] = match *name {
            "server-2" => &[("at the end", "bytes_after")],
            "replay-cc1" | "replay-python3" => &[("peak resident", "resident"), ("peak file", "backing")],
            _ => &[],
        };
        let cell = |peer, figure| {
            let series = lineup.of(peer).filter(|series| series.spread(figure).is_some());
            series.map(|series| series.cell(figure, MIB))
        };
        for (line, figure) in lines {
            let live = peers.iter().find_map(|&peer| cell(peer, "live"));
            let cells = [live].into_iter().chain(peers.iter().map(|&peer| cell(peer, figure)));
            table.row(&format!("{name}, {line}"), cells.map(|cell| cell.unwrap_or(BLANK.into())));
        }
    }
    table
}
