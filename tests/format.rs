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

use format::header;
use format::{
    CacheRow, Class, Geometry, HazardRow, Header, IntentRow, Layout, NodeRow, Placement, ProcessRow, Row,
    STEPS, UnitRow,
};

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
/// A failure prints all the declared positions.
#[track_caller]
fn compare(section: &str, fields: &[(usize, &str)]) {
    let rows = table(section, "Position");
    assert_eq!(rows.len(), fields.len(), "the number of fields in {fields:?}");
    for (row, &(position, words)) in rows.iter().zip(fields) {
        assert!(row[1].contains(words), "\"{}\" does not describe \"{words}\"", row[1]);
        assert_eq!(number(row[0]), position as u64, "{words}, of {fields:?}");
    }
}

/// Each field with words of its description. Every field that the declaration makes public must be named.
macro_rules! fields {
    ($row:ident: $($field:ident $words:literal),* $(,)?) => {{
        let mut declared = public_fields(stringify!($row));
        declared.retain(|&field| field != "zeros");
        assert_eq!(declared, [$(stringify!($field)),*]);
        vec![$((offset_of!($row, $field), $words)),*]
    }};
}

fn public_fields(row: &str) -> Vec<&'static str> {
    const SOURCE: &str =
        concat!(include_str!("../src/core/format/header.rs"), include_str!("../src/core/format/rows.rs"));
    let lines = SOURCE.lines().skip_while(|line| *line != format!("pub struct {row} {{")).skip(1);
    let fields = lines.take_while(|line| *line != "}").filter_map(|line| line.trim().strip_prefix("pub "));
    fields.filter_map(|field| field.split(':').next()).collect()
}

#[test]
fn the_header() {
    let fields = fields!(Header:
        magic "Magic number", version "Format version", geometry "Geometry", seal "Seal", address "Address",
        file_id "device, inode", upgrader "Upgrader", frontier "Frontier", audit_requests "Audit requests",
        spans_audited "spans and stacks", tree_audited "tree is audited", roots_backed "roots are backed",
        generation "Generation", lost_colours "Lost colours", intents "Intents", trims "trimmers",
        tokens "tokens", processes "Process records", caches "Thread caches", unannounced "no intent",
        hazard_rows "Hazard rows", tracking "table of sites", shortages "memory short", reap_cursor "probes", scavenge_cursor "searches for idle",
        scavenged_at "last search", purged_at "last purge", refusals "were refused", shard_spans "how many spans",
        rank_stacks "each rank", length_stacks "class of length",
    );
    compare("Header", &fields);
    assert!(PAGE.contains(&format!("each of {} shards", shape::SHARDS)));
    assert!(PAGE.starts_with(&format!("# File format, version {}\n", header::FORMAT_VERSION)));
    assert!(PAGE.contains(&format!("version to {},", header::UPGRADING)));
}

/// The upgrade leaves these where version 1 has them.
#[test]
fn the_fields_that_version_1_shares() {
    let header = [offset_of!(Header, frontier), offset_of!(Header, roots_backed), offset_of!(Header, tokens)];
    assert_eq!(
        (header, offset_of!(Header, processes), offset_of!(Header, caches)),
        ([64, 152, 192], 200, 208)
    );
    assert_eq!(
        [offset_of!(UnitRow, reserved), offset_of!(UnitRow, header), offset_of!(UnitRow, links)],
        [4, 8, 16]
    );
    assert_eq!(
        [
            offset_of!(ProcessRow, pid_namespace),
            offset_of!(ProcessRow, pid),
            offset_of!(ProcessRow, has_owned)
        ],
        [24, 32, 36]
    );
}

#[test]
fn size_classes() {
    let documented: Vec<_> = table("Size classes", "Classes").iter().map(|row| row[0]).collect();
    let (last_step, long) = (Class::of_step(STEPS - 1), Class::LONG_RUN);
    assert_eq!(documented, ["4 to 15", "16 to 40", &format!("41 to {}", last_step.0), &long.0.to_string()]);
    let doublings = (8..20).flat_map(|order| (9..=16).map(move |eighths| eighths << (order - 3)));
    let sizes: Vec<u64> = (16..=256).step_by(16).chain(doublings).collect();
    assert_eq!((0..STEPS).map(|step| Class::of_step(step).size()).collect::<Vec<_>>(), sizes);
    for class in Class::all().filter(|class| class.is_span()) {
        let fills = |units: &u64| (units << 16) % class.size() * 32 <= units << 16;
        assert_eq!((1..).find(fills), Some(class.units().into()), "{class:?}");
    }
}

#[test]
fn nodes() {
    compare("Nodes", &fields!(NodeRow: word "slots taken"));
}

#[test]
fn unit_descriptors() {
    let fields = fields!(UnitRow:
        mark "Mark", sides "Side tables", backed "4 KiB backed", dirty "nonzero", reserved "known to be backed",
        header "Unit header", links "Links", age "Age",
    );
    compare("Unit descriptors", &fields);
}

#[test]
fn intents() {
    compare("Intents", &fields!(IntentRow: state "State", subject "Subject"));
}

#[test]
fn hazard_rows() {
    let fields = fields!(HazardRow:
        hazards "Hazards", lease "Lease", exchange "stamp of its last", word "file position", stamped "while it is stamped",
        value "new value", witness "witness", items "Items",
    );
    compare("Hazard rows", &fields);
    assert!(PAGE.contains(&format!("A row has {} bytes", HazardRow::BYTES)));
}

#[test]
fn process_records() {
    let fields = fields!(ProcessRow:
        state "State", calls "in flight", unannounced "no intent", pid_namespace "pid namespace", pid "Pid",
        has_owned "owners may hold", name "Name", exit "exit",
    );
    compare("Process records", &fields);
}

#[test]
fn thread_caches() {
    let mut fields = fields!(CacheRow:
        state "State", busy "inside", colour "Colour", moving "being moved", user "Id of the process",
        bypass_calls "without it", shortages "shortages", index "index", slots "number of slots",
        committed "spoken for", drawn "drawn", pressure "missed", hazard_row "hazard row", bins "The bins", recent "used lately",
    );
    fields.push((CacheRow::BYTES as usize, "The slots"));
    compare("Thread caches", &fields);
    let plain = PAGE.replace(',', "").to_lowercase();
    for bytes in [shape::WIDE_CACHE_BYTES, shape::NARROW_CACHE_BYTES] {
        assert!(plain.contains(&format!("rows of {bytes} bytes")));
    }
}

#[test]
fn the_tables_follow_each_other() {
    // 1,024 units: four levels of nodes, and the least number of process records.
    let layout = Layout::new(Geometry::new(64 << 20, Placement::Sparse).unwrap());
    let declared: [(&str, Vec<u64>, Vec<u64>); 10] = [
        ("processes", vec![layout.processes.row(0)], vec![2048]),
        ("roots", vec![layout.roots], vec![1]),
        ("caches", vec![layout.cache_row(0)], vec![1023 / 8]),
        ("nodes", layout.nodes[..4].iter().map(|level| level.row(0)).collect(), vec![128, 16, 2, 1]),
        ("unit descriptors", vec![layout.descriptors.row(0)], vec![1024]),
        ("coarse marks", vec![layout.coarse_marks.row(0)], vec![1024]),
        ("link records", vec![layout.link_records.row(0)], vec![1024]),
        ("fine marks", vec![layout.fine_marks.row(0)], vec![1024]),
        ("span links", vec![layout.span_links.row(0)], vec![1024]),
        ("owners", vec![layout.owners.row(0)], vec![1024]),
    ];
    let documented = table("Geometry", "Table");
    assert_eq!(documented.len(), declared.len());
    let parts =
        [0..header::BYTES, layout.span_stacks.bytes(), layout.intents.bytes(), layout.allowances.bytes()];
    assert_eq!(table("Geometry", "Part").len(), parts.len());
    let mut end = 0;
    for (row, part) in table("Geometry", "Part").iter().zip(parts) {
        assert_eq!(part, end..end + number(row[1]) * number(row[2]), "{}", row[0]);
        end = part.end;
    }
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
