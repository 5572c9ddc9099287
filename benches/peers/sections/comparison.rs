//! The main table: every allocator on every workload, and our ratios against the targets.

use crate::chart::Bar;
use crate::peer::Peer;
use crate::session::Session;
use crate::table::{Table, shown, verdict};

pub struct Row {
    pub name: &'static str,
    pub job: &'static str,
    /// The most that our time may be, over mimalloc's.
    target: f64,
}

pub const ROWS: [Row; 8] = [
    Row { name: "pair", job: "pair", target: 1.0 },
    Row { name: "churn-1", job: "churn", target: 1.3 },
    Row { name: "churn-2", job: "churn --workers 2", target: 1.5 },
    Row { name: "churn-8", job: "churn --workers 8", target: 1.5 },
    Row { name: "burst-2", job: "burst --workers 2", target: 2.0 },
    Row { name: "handoff", job: "handoff", target: 0.5 },
    Row { name: "large-2", job: "large --workers 2", target: 0.5 },
    Row { name: "tail-8", job: "tail --workers 8", target: 1.5 },
];

pub fn run(session: &mut Session) -> Vec<Bar> {
    let mut times = Table::new(
        "Nanoseconds per allocation and free (tail: 99.9th percentile of one step).",
        ["workload"].into_iter().chain(session.peers.iter().map(|peer| peer.name())),
    );
    let mut ratios = Table::new(
        "Our time over mimalloc's, and how many times faster we are than Boost and rts-alloc.",
        ["workload", "over mimalloc", "target", "Boost", "target", "rts-alloc", "target"],
    );
    let mut changes = Table::new("Our time over the baseline's.", ["workload", "ratio"]);
    let mut bars = Vec::new();
    let options = session.options;
    for row in ROWS
        .iter()
        .filter(|row| options.selects(row.name) || options.filters.iter().any(|filter| filter == "table"))
    {
        let lineup = session.compare(&session.peers.clone(), row.job);
        times.row(row.name, lineup.0.iter().map(|(_, series)| series.cell("ns", 1.0)));
        let ratio = lineup.ratio(Peer::Ours, Peer::Mimalloc);
        let boost = lineup.ratio(Peer::Boost, Peer::Ours);
        let rts = lineup.ratio(Peer::Rts, Peer::Ours);
        let cells = [
            shown(ratio),
            verdict(&format!("{:.1}", row.target), ratio, |ratio| ratio <= row.target),
            shown(boost),
            verdict("25", boost, |times| times >= 25.0),
            shown(rts),
            verdict("1", rts, |times| times > 1.0),
        ];
        ratios.row(row.name, cells);
        changes.row(row.name, [shown(lineup.ratio(Peer::Ours, Peer::Baseline))]);
        bars.extend(ratio.map(|ratio| Bar { name: row.name, ratio, target: row.target }));
    }
    for table in [times, ratios, changes] {
        session.publish(&table);
    }
    bars
}
