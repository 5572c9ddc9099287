//! The positions that follow from the declarations in `src/core/format` are those of `docs/format.md`.

#[path = "../src/core/format/mod.rs"]
#[allow(dead_code, unused_imports)]
mod format;
#[path = "../src/shape.rs"]
#[allow(dead_code)]
mod shape;
#[path = "../src/sync.rs"]
#[allow(dead_code, unused_imports)]
mod sync;

use std::mem::offset_of;

use format::header::{self, SpanStacks};
use format::{CacheRow, Geometry, Header, Layout, NodeRow, Placement, ProcessRow, UnitRow, floor_of};

const PAGE: &str = include_str!("../docs/format.md");

/// The cells of each row of the table in `section` whose first column is `column`.
fn table(section: &str, column: &str) -> Vec<Vec<&'static str>> {
    let section = PAGE.split("\n## ").find(|text| text.starts_with(section)).expect("the section exists");
    let lines = section.lines().skip_while(|line| !line.starts_with(&format!("| {column} |"))).skip(2);
    let rows = lines.take_while(|line| line.starts_with('|'));
    rows.map(|line| line.trim_matches('|').split('|').map(str::trim).collect()).collect()
}

fn number(text: &str) -> u64 {
    text.replace(',', "").parse().unwrap_or_else(|_| panic!("{text} is not a number"))
}

/// Requires one documented row for each field, at its position and with its words in the description.
#[track_caller]
fn compare(section: &str, fields: &[(usize, &str)]) {
    let rows = table(section, "Position");
    assert_eq!(rows.len(), fields.len(), "the number of fields");
    for (row, &(position, words)) in rows.iter().zip(fields) {
        assert!(row[1].contains(words), "\"{}\" does not describe \"{words}\"", row[1]);
        assert_eq!(number(row[0].split(", ").next().unwrap()), position as u64, "{}", row[1]);
    }
}

macro_rules! fields {
    ($row:ty: $($field:ident $words:literal),* $(,)?) => {
        &[$((offset_of!($row, $field), $words)),*]
    };
}

#[test]
fn the_header() {
    let fields = fields!(Header:
        magic "Magic number", version "Format version", geometry "Geometry", seal "Seal", address "Address",
        file_id "device, inode", frontier "Frontier", epoch "Release epoch", auditor "auditing process",
        audit_requests "Deaths", roots_backed "roots are backed", tokens "tokens",
        processes "Process records", caches "Thread caches", reap_cursor "probes",
        current_spans "unit of the span", node_stacks "stack of nodes", span_stacks "stack of spans",
    );
    compare("Header", fields);
    assert!(PAGE.contains(&format!("{} shards of {} bytes", shape::SHARDS, size_of::<SpanStacks>())));
    assert!(PAGE.starts_with(&format!("# File format, version {}\n", header::FORMAT_VERSION)));
}

#[test]
fn nodes() {
    compare("Nodes", fields!(NodeRow: word "slots taken", links "Links"));
}

#[test]
fn unit_descriptors() {
    let fields = fields!(UnitRow:
        mark "Mark", sides "Side tables", backed "4 KiB backed", dirty "nonzero", extent "Usable pages",
        header "order of the span", links "Links",
    );
    compare("Unit descriptors", fields);
}

#[test]
fn process_records() {
    let fields = fields!(ProcessRow:
        token "vacant", calls "in flight", reaper "cleaning up", pid_namespace "pid namespace", pid "Pid",
        has_owned "has owned",
    );
    compare("Process records", fields);
}

#[test]
fn thread_caches() {
    let fields = fields!(CacheRow:
        tops "top of the bin", busy "inside", user "Id of the process", state "State",
        current_spans "current span", spans_made "Spans made", bypass_calls "shortage", slots "The bins",
    );
    compare("Thread caches", fields);
    assert_eq!(8 * (floor_of(4) + 1), offset_of!(CacheRow, slots) as u64);
}

#[test]
fn the_tables_follow_each_other() {
    // 1,024 units: four levels of nodes, and the least number of process records.
    let layout = Layout::new(Geometry::new(64 << 20, Placement::Sparse).unwrap());
    let declared: [(&str, Vec<u64>, Vec<u64>); 10] = [
        ("processes", vec![layout.processes.row(0)], vec![2048]),
        ("roots", vec![layout.roots], vec![1]),
        ("caches", vec![layout.caches.row(0)], vec![1023 / 8]),
        ("nodes", layout.nodes[..4].iter().map(|level| level.row(0)).collect(), vec![128, 16, 2, 1]),
        ("unit descriptors", vec![layout.descriptors.row(0)], vec![1024]),
        ("coarse marks", vec![layout.coarse.marks.row(0)], vec![1024]),
        ("coarse bitmaps", vec![layout.coarse.bitmaps.row(0)], vec![1024]),
        ("fine marks", vec![layout.fine.marks.row(0)], vec![1024]),
        ("fine bitmaps", vec![layout.fine.bitmaps.row(0)], vec![1024]),
        ("owners", vec![layout.owners.row(0)], vec![1024]),
    ];
    let documented = table("Geometry", "Table");
    assert_eq!(documented.len(), declared.len());
    let mut end = header::BYTES;
    for (row, (name, starts, counts)) in documented.iter().zip(declared) {
        assert!(row[0].starts_with(name), "{} is not {name}", row[0]);
        for (start, count) in starts.into_iter().zip(counts) {
            assert_eq!(start, end.next_multiple_of(64 << 10), "{name}");
            end = start + count * number(row[2]);
        }
    }
    assert_eq!(layout.owners.bytes().end, end);
    assert_eq!(layout.data, (end + 8).next_multiple_of(2 << 20));
    assert_eq!(layout.len, layout.data + (64 << 20));
}
