//! `blocks`: who has the live blocks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use serde_json::{Value, json};
use shm_alloc::{Holder, ProcessStats};

use crate::failure::Outcome;
use crate::survey::state_of;
use crate::target::{self, Target};
use crate::text::{self, STRONG, printable, size};
use crate::{json, progress};

/// Group the live blocks by size and holder, or list them
///
/// It only reads. A holder is the process that owns a block or holds a shared value, or the root that it belongs to.
#[derive(Args)]
#[command(after_help = "\
Examples:
  shm-alloc blocks /dev/shm/app.heap
  shm-alloc blocks --by holder --top 5
  shm-alloc blocks --list --json | jq '.blocks[0]'")]
pub struct Blocks {
    #[command(flatten)]
    target: Target,
    /// Group by only one of the two
    #[arg(long, value_name = "WHAT")]
    by: Option<Aspect>,
    /// List each block, in address order
    #[arg(long, conflicts_with = "by")]
    list: bool,
    /// Show only the first rows
    #[arg(long, value_name = "ROWS")]
    top: Option<usize>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Aspect {
    Size,
    Holder,
}

/// A group of blocks, or one block with its offset.
struct Row {
    offset: Option<u64>,
    size: Option<u64>,
    holder: Option<Holder>,
    blocks: u64,
    bytes: u64,
}

impl Blocks {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let heap = target::look(&path, 0)?;
        target::note_later_heaps(&path);
        // Of those with one pid, the one that owns the most is named.
        let mut processes = heap.stats().processes;
        processes.sort_by_key(|process| (process.owned_bytes, process.alive));
        let processes = HashMap::from_iter(processes.into_iter().map(|process| (process.pid, process)));
        let blocks = heap.blocks_with_holders().map(|(block, holder)| Row {
            offset: self.list.then_some(block.offset.get()),
            size: (self.by != Some(Aspect::Holder)).then_some(block.size),
            holder: (self.by != Some(Aspect::Size)).then_some(holder),
            blocks: 1,
            bytes: block.size,
        });
        let top = self.top.unwrap_or(usize::MAX);
        let rows = progress::during("counting", |_| {
            if self.list { blocks.take(top).collect() } else { grouped(blocks, top) }
        });
        let mut out = BufWriter::new(anstream::stdout());
        match self.json {
            true => self.write_json(&mut out, &path.to_string_lossy(), &rows, &processes),
            false => self.write_table(&mut out, &rows, &processes),
        }?;
        Ok(out.flush().map(|()| ExitCode::SUCCESS)?)
    }

    /// A row at a time, since there may be millions.
    fn write_json(
        &self,
        out: &mut impl Write,
        file: &str,
        rows: &[Row],
        processes: &Processes,
    ) -> io::Result<()> {
        let name = if self.list { "blocks" } else { "groups" };
        write!(out, "{{\n  \"file\": {},\n  \"{name}\": [", json::line(&file.into()))?;
        for (index, row) in rows.iter().enumerate() {
            let mut object = match row.offset {
                Some(offset) => json!({ "offset": offset }),
                None => json!({ "live_bytes": row.bytes, "live_blocks": row.blocks }),
            };
            row.size.inspect(|&size| object["block_size"] = size.into());
            row.holder.as_ref().inspect(|holder| object["holder"] = holder_object(holder, processes));
            write!(out, "{}\n    {}", if index == 0 { "" } else { "," }, json::line(&object))?;
        }
        writeln!(out, "\n  ]\n}}")
    }

    fn write_table(&self, out: &mut impl Write, rows: &[Row], processes: &Processes) -> io::Result<()> {
        let Some(first) = rows.first() else { return writeln!(out, "no live blocks") };
        let line = |figures: [Option<String>; 4], holder: Option<String>| {
            let figures = String::from_iter(figures.into_iter().flatten().map(|cell| format!("{cell:>13}")));
            figures + &holder.map_or(String::new(), |holder| format!("  {holder}"))
        };
        let shown = [self.list, !self.list, !self.list, first.size.is_some()];
        let names = ["offset", "live bytes", "live blocks", "block size"];
        let heading = line(
            std::array::from_fn(|at| shown[at].then(|| names[at].to_owned())),
            first.holder.as_ref().map(|_| "holder".into()),
        );
        writeln!(out, "{STRONG}{heading}{STRONG:#}")?;
        rows.iter().try_for_each(|row| {
            let (offset, is_group) = (row.offset.map(|offset| format!("{offset:#x}")), !self.list);
            let figures = [
                offset,
                is_group.then(|| size(row.bytes)),
                is_group.then(|| row.blocks.to_string()),
                row.size.map(text::block_size),
            ];
            writeln!(
                out,
                "{}",
                line(figures, row.holder.as_ref().map(|holder| holder_words(holder, processes)))
            )
        })
    }
}

type Processes = HashMap<u32, ProcessStats>;

/// The `top` groups with the most bytes.
fn grouped(blocks: impl Iterator<Item = Row>, top: usize) -> Vec<Row> {
    let mut sums = BTreeMap::<_, (u64, u64)>::new();
    for block in blocks {
        let sum = sums.entry((block.size, block.holder)).or_default();
        *sum = (sum.0 + 1, sum.1 + block.bytes);
    }
    let mut rows = Vec::from_iter(sums.into_iter().map(|((size, holder), (blocks, bytes))| Row {
        offset: None,
        size,
        holder,
        blocks,
        bytes,
    }));
    rows.sort_by_key(|row| Reverse(row.bytes));
    rows.truncate(top);
    rows
}

fn holder_words(holder: &Holder, processes: &Processes) -> String {
    match holder {
        Holder::Root(name) => format!("root {}", printable(name)),
        Holder::Process(pid) => match processes.get(pid) {
            Some(process) => format!("process {pid} {} ({})", printable(process.name()), state_of(process)),
            None => format!("process {pid}"),
        },
        Holder::Retired => "retired, about to be freed".to_owned(),
        Holder::Tracking => "the records of SHM_TRACK".to_owned(),
        _ => "unknown: a plain block".to_owned(),
    }
}

fn holder_object(holder: &Holder, processes: &Processes) -> Value {
    let (kind, mut object) = match holder {
        Holder::Root(name) => ("root", json::named(name)),
        Holder::Process(pid) => {
            let mut object = json::named(processes.get(pid).map_or(&[], ProcessStats::name));
            object["pid"] = (*pid).into();
            object["state"] = processes.get(pid).map(state_of).into();
            ("process", object)
        }
        Holder::Retired => ("retired", json!({})),
        Holder::Tracking => ("tracking", json!({})),
        _ => ("unknown", json!({})),
    };
    object["kind"] = kind.into();
    object
}
