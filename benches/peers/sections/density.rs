//! How much of a full heap holds bytes that were asked for, beside Boost.

use crate::peer::Peer;
use crate::session::Session;
use crate::table::{BLANK, Table, number};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

pub fn run(session: &mut Session) {
    chosen_sizes(session);
    sweep(session);
}

/// The percent of its heap that `peer` fills. Nothing in it depends on timing, so it is run once.
fn percent(session: &mut Session, peer: Peer, flags: &str) -> Result<f64, String> {
    let series = session.once(&[], peer, &format!("density {flags}"));
    series.spread("percent").map(|spread| spread.median).ok_or_else(|| series.cell("percent", 1.0))
}

/// A heap holds so few of the largest mix that the first refusal is much a matter of luck. So a row
/// with refills is the mean of several sequences.
fn mean_percent(session: &mut Session, peer: Peer, flags: &str) -> Result<f64, String> {
    let seeds = if flags.contains("--refills") { 7 } else { 1 };
    let each = (0..seeds).map(|seed| percent(session, peer, &format!("{flags} --seed {seed}")));
    Ok(each.sum::<Result<f64, _>>()? / f64::from(seeds))
}

fn chosen_sizes(session: &mut Session) {
    const ROWS: [(&str, &str); 11] = [
        ("density-40", "--size 40"),
        ("density-136", "--size 136"),
        ("density-4200", "--size 4200"),
        ("density-33000", "--size 33000"),
        ("density-70000", "--size 70000"),
        ("density-602112", "--size 602112"),
        ("density-6220800", "--size 6220800"),
        ("density-300M", "--size 314572800"),
        ("density-mix-32-1K", "--size 32 --most 1024"),
        ("density-mix-100-100K", "--size 100 --most 100000 --refills 5"),
        ("density-mix-64K-16M", "--size 65536 --most 16777216 --refills 10"),
    ];
    let peers = session.among(|peer| peer.is_ours() || peer == Peer::Boost);
    let caption = "Percent of 512 MiB that holds bytes asked for at the first refusal; in brackets, over \
        Boost's. The last two mixes are half freed and refilled, 5 and 10 times (mean of 7 seeds).";
    let mut table = Table::by_peer(caption, "sizes in bytes", &peers);
    let options = session.options;
    for (name, flags) in ROWS.into_iter().filter(|(name, _)| options.selects(name)) {
        let flags = format!("{flags} --capacity 512");
        let all: Vec<_> = peers.iter().map(|&peer| (peer, mean_percent(session, peer, &flags))).collect();
        let boost = all.iter().find(|(peer, _)| *peer == Peer::Boost).and_then(|(_, held)| held.clone().ok());
        let cells = all.into_iter().map(|(peer, held)| match (held, boost) {
            (Err(failure), _) => failure,
            (Ok(0.0), _) => "refused".into(),
            (Ok(held), Some(boost)) if peer.is_ours() => format!("{} ({:.2})", number(held), held / boost),
            (Ok(held), _) => number(held),
        });
        table.row(name, cells);
    }
    session.publish(&table);
}

/// Rounding wastes most just above a size class, so these are one byte above each eighth of the way
/// from one power of two to the next.
fn awkward_sizes(least: usize, most: usize) -> impl Iterator<Item = usize> {
    let edges =
        (least.ilog2()..most.ilog2()).flat_map(|order| (8..16).map(move |eighths| eighths << (order - 3)));
    edges.filter(move |&edge| edge >= least).map(|edge| edge + 1)
}

/// Small heaps keep the sweep quick. Below the largest, each has room for 256 blocks or more.
fn capacity_for(size: usize) -> usize {
    (256 * size).next_power_of_two().clamp(16 * MIB, 512 * MIB)
}

fn sweep(session: &mut Session) {
    const BANDS: [(&str, usize, usize); 4] = [
        ("sweep-40-1K", 40, KIB),
        ("sweep-1K-64K", KIB, 64 * KIB),
        ("sweep-64K-4M", 64 * KIB, 4 * MIB),
        ("sweep-4M-512M", 4 * MIB, 512 * MIB),
    ];
    let peers = session.among(Peer::is_ours);
    if peers.is_empty() || !session.peers.contains(&Peer::Boost) {
        return;
    }
    let caption =
        "What a heap holds of blocks of one size, over what Boost holds: the worst size of each band.";
    let mut table = Table::by_peer(caption, "sizes in bytes", &peers);
    let options = session.options;
    for (name, least, most) in BANDS.into_iter().filter(|(name, ..)| options.selects(name)) {
        let flags = |size| format!("--size {size} --capacity {}", capacity_for(size) / MIB);
        let boost: Vec<_> = awkward_sizes(least, most)
            .map(|size| (size, percent(session, Peer::Boost, &flags(size))))
            .collect();
        let mut worst = |peer| {
            let mut ratios = Vec::new();
            for (size, boost) in &boost {
                ratios.push((percent(session, peer, &flags(*size))? / boost.clone()?, size));
            }
            let worst = ratios.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
            Ok(worst.map_or(BLANK.into(), |(ratio, size)| format!("{ratio:.3} at {size}")))
        };
        table.row(name, peers.iter().map(|&peer| worst(peer).unwrap_or_else(|failure: String| failure)));
    }
    session.publish(&table);
}
