//! A survey as lines for people.

use std::cmp::Reverse;

use anstyle::Style;
use shm_alloc::{OrderStats, ProcessStats};

use crate::grid::Class;
use crate::structures::describe;
use crate::survey::{Survey, state_of};
use crate::text::{self, BAD, FAINT, STRONG, count, printable, size};

const BAR: usize = 32;

/// The whole summary.
pub fn full(survey: &Survey) -> Vec<String> {
    let tables = [orders(&survey.sizes()), roots(survey), processes(survey)];
    let spaced = tables.into_iter().flat_map(|table| [String::new()].into_iter().chain(table));
    totals(survey).into_iter().chain(spaced).collect()
}

/// The summary in about `height` lines: the sizes that hold the most, and the first roots and processes.
pub fn brief(survey: &Survey, height: usize) -> Vec<String> {
    let cut = |mut table: Vec<String>, rows: usize| {
        let more = table.len().saturating_sub(1 + rows);
        if more > 0 {
            table.truncate(1 + rows);
            table[0] += &format!("  {FAINT}({more} not shown){FAINT:#}");
        }
        table
    };
    let rows = (height / 8).max(1);
    let (totals, roots, processes) = (totals(survey), cut(roots(survey), rows), cut(processes(survey), rows));
    let rows = height.saturating_sub(totals.len() + roots.len() + processes.len() + 1).max(2);
    let mut live = survey.sizes();
    live.retain(|size| size.live_blocks > 0);
    live.sort_by_key(|order| Reverse(live_bytes(order)));
    let shown = rows.min(live.len());
    live[..shown].sort_by_key(|order| order.block_size);
    [totals, cut(orders(&live), rows), roots, processes].concat()
}

fn totals(survey: &Survey) -> Vec<String> {
    let stats = &survey.stats;
    let line = |name: &str, bytes: u64, rest: String| {
        format!("{name:<9}{STRONG}{:>9}{STRONG:#}  {rest}", size(bytes))
    };
    let share = |bytes: u64| 100.0 * bytes as f64 / stats.capacity as f64;
    let mut lines = vec![
        format!("{STRONG}{}{STRONG:#}", text::path(&survey.path)),
        line(
            "capacity",
            stats.capacity,
            format!("for blocks of {} to {}", size(survey.min_alloc), size(survey.max_alloc)),
        ),
        line(
            "live",
            stats.live_bytes,
            format!("{:.1}%, in {}", share(stats.live_bytes), count(stats.live_blocks, "block")),
        ),
        line(
            "free",
            stats.free_bytes,
            format!(
                "largest free block {}, fragmentation {:.1}%",
                size(stats.largest_free_block),
                100.0 * survey.fragmentation()
            ),
        ),
        line(
            "tight fit",
            survey.largest_free_block_tight(),
            format!("largest free block with SHM_FIT=tight, which allows {}", size(survey.max_alloc_tight)),
        ),
        line("resident", stats.resident_bytes, "taken from the system, metadata included".to_owned()),
    ];
    if stats.shared_values + stats.retired_blocks > 0 {
        let retired = count(stats.retired_blocks, "retired block");
        lines.push(format!(
            "{:<9}{STRONG}{:>9}{STRONG:#}  values, and {retired}",
            "shared", stats.shared_values
        ));
    }
    if survey.refusals > 0 {
        lines.push(format!("{:<9}{BAD}{:>9}{BAD:#}  requests so far", "refused", survey.refusals));
    }
    if survey.needs_recovery() {
        let owned = size(survey.dead().map(|process| process.owned_bytes).sum());
        lines.push(line(
            "lost",
            stats.lost_bytes,
            format!("{BAD}and the dead own {owned}: run shm-alloc recover{BAD:#}"),
        ));
    }
    lines
}

fn live_bytes(order: &OrderStats) -> u64 {
    order.live_blocks * order.block_size
}

fn table(heading: String, rows: impl Iterator<Item = String>, if_empty: &str) -> Vec<String> {
    let lines: Vec<String> = [format!("{STRONG}{heading}{STRONG:#}")].into_iter().chain(rows).collect();
    if lines.len() > 1 { lines } else { vec![format!("{FAINT}{if_empty}{FAINT:#}")] }
}

fn orders(orders: &[OrderStats]) -> Vec<String> {
    let most = orders.iter().map(live_bytes).max().unwrap_or(0).max(1);
    let row = |order: &OrderStats| {
        let (bytes, style) = (live_bytes(order), Class::of(order.block_size).style());
        let filled = (bytes * BAR as u64).div_ceil(most) as usize;
        format!(
            "{:>10} {:>11} {:>11} {:>10}  {style}{}{style:#}{FAINT}{}{FAINT:#}",
            text::block_size(order.block_size),
            order.free_blocks,
            order.live_blocks,
            size(bytes),
            "█".repeat(filled),
            "·".repeat(BAR - filled),
        )
    };
    table(
        "block size free blocks live blocks live bytes".to_owned(),
        orders.iter().map(row),
        "no live blocks",
    )
}

fn roots(survey: &Survey) -> Vec<String> {
    let rows = survey.roots.iter().map(|(root, block)| {
        let block = block.map_or_else(|| "not live".to_owned(), |block| text::block_size(block.size));
        let structure = survey.structures.iter().find(|(name, _)| *name == root.name);
        let figures =
            structure.map_or(String::new(), |(_, found)| format!("  {FAINT}{}{FAINT:#}", describe(found)));
        format!("{:>#14x} {block:>9}  {}{figures}", root.offset.get(), printable(&root.name))
    });
    table(format!("{:>14} {:>9}  root", "offset", "block"), rows, "no roots")
}

fn processes(survey: &Survey) -> Vec<String> {
    let mut processes: Vec<&ProcessStats> = survey.stats.processes.iter().collect();
    processes.sort_by_key(|process| (Reverse(process.owned_bytes), process.pid));
    let rows = processes.into_iter().map(|process| {
        let style = if process.alive || process.exited { Style::new() } else { BAD };
        let owns = format!("{} in {}", size(process.owned_bytes), count(process.owned_blocks, "block"));
        format!(
            "{:>14}  {style}{:>8}{style:#}  {owns:<26} {}",
            process.pid,
            state_of(process),
            printable(process.name())
        )
    });
    table(format!("{:>14} {:>9}  {:<26} name", "process", "state", "owns"), rows, "no processes attached")
}
