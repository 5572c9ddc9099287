//! `leaks`: the call sites that the live blocks come from.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use serde_json::{Value, json};

use crate::failure::{Failure, Outcome};
use crate::symbols::{Call, Symbols};
use crate::target::{self, Target};
use crate::text::{self, FAINT, STRONG, count, printable, size};
use crate::{json, progress, terminal};

/// Rank the call sites of programs run with SHM_TRACK=1 by their live bytes
///
/// It only reads, and works after those programs have gone. Function names and lines come from their binaries, which
/// must be unchanged. Beyond some thousands of blocks, the figures are estimates from a sample.
#[derive(Args)]
#[command(after_help = "\
Examples:
  SHM_TRACK=1 ./server &
  shm-alloc leaks /dev/shm/app.heap
  shm-alloc leaks --depth 1 --json | jq '.sites[0]'")]
pub struct Leaks {
    #[command(flatten)]
    target: Target,
    /// How many calls tell one site from another
    #[arg(long, value_name = "CALLS", default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    depth: u16,
    /// Show only the largest sites [default: 20, and all in JSON]
    #[arg(long, value_name = "SITES")]
    top: Option<usize>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// A program and its calls, with their blocks and bytes.
type Row = ((PathBuf, Vec<Call>), (u64, u64));

impl Leaks {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let heap = target::look(&path, 0)?;
        let untracked =
            || Failure::at(&path, "no process has tracked its blocks", "start the program with SHM_TRACK=1");
        let (mut symbols, mut sums) = (Symbols::default(), BTreeMap::<_, (u64, u64)>::new());
        let sites = heap.sites().ok_or_else(untracked)?;
        progress::during("naming", |_| {
            for site in sites {
                let sum = sums
                    .entry((site.program, symbols.own_calls(&site.frames, self.depth.into())))
                    .or_default();
                *sum = (sum.0.saturating_add(site.live_blocks), sum.1.saturating_add(site.live_bytes));
            }
        });
        let mut rows = Vec::from_iter(sums);
        rows.sort_by_key(|(_, (_, bytes))| Reverse(*bytes));
        let tracked = rows.iter().fold(0u64, |sum, (_, (_, bytes))| sum.saturating_add(*bytes));
        let (live, sites) = (heap.stats().live_bytes, count(rows.len() as u64, "site"));
        rows.truncate(self.top.unwrap_or(if self.json { usize::MAX } else { 20 }));
        if self.json {
            let sites = Vec::from_iter(rows.iter().map(object));
            let all = json!({ "file": path.to_string_lossy(), "live_bytes": live, "tracked_bytes": tracked, "sites": sites });
            io::stdout().write_all(json::text(&all).as_bytes())?;
        } else {
            let total = format!(
                "{}: {} of {} live are tracked, from {sites}",
                text::path(&path),
                size(tracked),
                size(live)
            );
            terminal::print(&Vec::from_iter([total].into_iter().chain(rows.iter().flat_map(lines))))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn object(((program, calls), (blocks, bytes)): &Row) -> Value {
    let call = |call: &Call| json!({ "function": call.function.as_deref().map(String::from_utf8_lossy), "place": String::from_utf8_lossy(&call.place) });
    json!({ "live_bytes": bytes, "live_blocks": blocks, "program": program.to_string_lossy(), "calls": Vec::from_iter(calls.iter().map(call)) })
}

fn lines(((program, calls), (blocks, bytes)): &Row) -> Vec<String> {
    let program =
        if calls.is_empty() { "sites that could not be recorded".to_owned() } else { text::path(program) };
    let call = |call: &Call| {
        let function = call.function.as_deref().map_or("?".to_owned(), printable);
        format!("    {function}  {FAINT}{}{FAINT:#}", printable(&call.place))
    };
    let heading = format!("{STRONG}{}{STRONG:#} in {}, by {program}", size(*bytes), count(*blocks, "block"));
    [String::new(), heading].into_iter().chain(calls.iter().map(call)).collect()
}
