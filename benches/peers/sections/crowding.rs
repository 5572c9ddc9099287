//! A heap that is full, or has many threads, or both.

use super::MIB;
use crate::peer::Peer;
use crate::session::{Lineup, Session};
use crate::table::{BLANK, Table, shown};

pub fn run(session: &mut Session) {
    cache(session);
    threads(session);
    slowest(session);
}

fn cache(session: &mut Session) {
    let peers = session.among(|peer| peer.is_ours() || peer == Peer::Boost);
    let caption = "Nanoseconds per store in a full heap used as a cache of 64 B to 4 KiB blocks.";
    let mut times = Table::by_peer(caption, "heap", &peers);
    let mut ratios = Table::by_peer("The same, over Boost's time.", "heap", &peers);
    let mut shares = Table::by_peer("Percent of the heap that the cache then holds.", "heap", &peers);
    for (name, mib) in [("cache-16M", 16), ("cache-512M", 512), ("cache-1G", 1024)] {
        if session.options.selects(name) {
            let lineup = session.compare(&peers, &format!("cache --capacity {mib}"));
            times.row(name, lineup.cells("ns", 1.0));
            let over_boost = |&peer: &Peer| lineup.ratio(peer, Peer::Boost).filter(|_| peer.is_ours());
            ratios.row(name, peers.iter().map(over_boost).map(shown));
            shares.row(name, lineup.cells("percent", 1.0));
        }
    }
    for table in [times, ratios, shares] {
        session.publish(&table);
    }
}

fn threads(session: &mut Session) {
    /// A row's name, its figure, and the unit of that.
    type Line = (&'static str, &'static str, f64);
    const TABLES: [(&str, &str, &str, &[Line]); 2] = [
        (
            "threads-churn",
            "short-threads",
            "3,000 threads, four at a time, each allocate 64 blocks of 16 B to 16 KiB, free them and exit.",
            &[("microseconds per thread", "ns", 1e3), ("MiB in use afterwards", "bytes_after", MIB)],
        ),
        (
            "threads-1000",
            "live-threads",
            "1,000 live threads hold 3.9 MiB in blocks of 16 B to 2 KiB, and then keep replacing them.",
            &[
                ("ns per replacement, mean", "ns", 1.0),
                ("ns, 90th percentile of threads", "ns_p90", 1.0),
                ("MiB in use, holding", "bytes_before", MIB),
                ("MiB in use, after replacing", "bytes_after", MIB),
            ],
        ),
    ];
    let peers = session.among(Peer::allows_threads);
    for (name, job, caption, lines) in TABLES {
        if session.options.selects(name) {
            let lineup = session.compare(&peers, job);
            let mut table = Table::by_peer(caption, name, &peers);
            for &(line, figure, unit) in lines {
                table.row(line, lineup.cells(figure, unit));
            }
            session.publish(&table);
        }
    }
}

fn slowest(session: &mut Session) {
    const ROWS: [(&str, &str); 6] = [
        ("slowest-alone", "none"),
        ("slowest-busy", "busy"),
        ("slowest-idle-process", "idle"),
        // In a small heap these threads would take each other's caches before the timing starts.
        ("slowest-idle-threads", "idle --threads 2000 --capacity 1024"),
        ("slowest-dying", "dying"),
        ("slowest-killed", "killed"),
    ];
    let peers =
        session.among(|peer| peer.is_ours() || matches!(peer, Peer::Mimalloc3 | Peer::Boost | Peer::Driver));
    let caption = "Microseconds per call while 256 MiB (beside 2,000 idle threads, 1 GiB) go from empty to \
        full and back: 99.99th percentile.";
    let mut percentiles = Table::by_peer(caption, "neighbours", &peers);
    let mut maxima = Table::by_peer("The same: the slowest call.", "neighbours", &peers);
    let options = session.options;
    for (name, neighbours) in ROWS.into_iter().filter(|(name, _)| options.selects(name)) {
        let able = |peer: &Peer| neighbours != "killed" || peer.is_ours();
        let able: Vec<Peer> = peers.iter().copied().filter(able).collect();
        let lineup = session.compare(&able, &format!("slowest --capacity 256 --neighbours {neighbours}"));
        percentiles.row(name, peers.iter().map(|&peer| microseconds(&lineup, peer, "ns")));
        maxima.row(name, peers.iter().map(|&peer| microseconds(&lineup, peer, "ns_max")));
    }
    session.publish(&percentiles);
    session.publish(&maxima);
}

/// With the range, since one preemption can set a maximum.
fn microseconds(lineup: &Lineup, peer: Peer, figure: &str) -> String {
    let Some(series) = lineup.of(peer) else {
        return BLANK.into();
    };
    series.cell_with(figure, |_| shown(series.spread(figure).map(|spread| spread.times(1e-3))))
}
