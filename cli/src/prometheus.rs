//! A survey in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;

use shm_alloc::{OrderStats, ProcessStats};

use crate::structures::figures;
use crate::survey::{Survey, state_of};
use crate::text::{is_visible, printable};

struct Page {
    heap: String,
    text: String,
}

impl Page {
    /// Each sample has its further labels, with a comma before each, and its value.
    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, impl Display)>) {
        self.text += &format!("# HELP shm_alloc_{name} {help}\n# TYPE shm_alloc_{name} gauge\n");
        for (labels, value) in samples {
            self.text += &format!("shm_alloc_{name}{{heap=\"{}\"{labels}}} {value}\n", self.heap);
        }
    }
}

/// Gauges, each labelled with the heap's path.
pub fn render(survey: &Survey) -> String {
    let mut page = Page { heap: label(survey.path.as_os_str().as_bytes()), text: String::new() };
    for (name, help, value) in survey.totals() {
        let has_unit = ["_bytes", "_blocks", "_processes", "_values", "_requests"]
            .iter()
            .any(|unit| name.ends_with(unit));
        page.gauge(
            &format!("{name}{}", if has_unit { "" } else { "_bytes" }),
            help,
            [(String::new(), value)],
        );
    }
    page.gauge(
        "fragmentation_ratio",
        "How far the largest free block falls short of what the free bytes could form.",
        [(String::new(), survey.fragmentation())],
    );

    let by_size = |sizes: &[OrderStats], value: fn(&OrderStats) -> u64| -> Vec<_> {
        sizes.iter().map(|size| (format!(",block_size=\"{}\"", size.block_size), value(size))).collect()
    };
    let (orders, sizes) = (&survey.stats.orders, &survey.stats.sizes);
    page.gauge(
        "order_live_blocks",
        "Live blocks that round up to one power of two.",
        by_size(orders, |order| order.live_blocks),
    );
    page.gauge("order_free_blocks", "Free blocks of one size.", by_size(orders, |order| order.free_blocks));
    page.gauge(
        "size_live_blocks",
        "Live blocks of exactly one size.",
        by_size(sizes, |size| size.live_blocks),
    );
    page.gauge(
        "size_free_blocks",
        "Free blocks that lie among those.",
        by_size(sizes, |size| size.free_blocks),
    );

    // A series must be unique, and a pid is not: it comes once per handle and per namespace.
    let by_process = |value: fn(&ProcessStats) -> u64| {
        let mut sums = BTreeMap::<String, u64>::new();
        for process in &survey.stats.processes {
            *sums.entry(format!(",pid=\"{}\",alive=\"{}\"", process.pid, process.alive)).or_default() +=
                value(process);
        }
        sums
    };
    page.gauge(
        "process_owned_blocks",
        "Blocks that a process owns.",
        by_process(|process| process.owned_blocks),
    );
    page.gauge("process_owned_bytes", "The size of those blocks.", by_process(|process| process.owned_bytes));

    let names = survey.stats.processes.iter().map(|process| {
        (
            format!(
                ",pid=\"{}\",name=\"{}\",state=\"{}\"",
                process.pid,
                label(process.name()),
                state_of(process)
            ),
            1,
        )
    });
    page.gauge("process_info", "1, with the name and the state of a process.", BTreeMap::from_iter(names));

    let roots = survey.roots.iter().map(|(root, block)| {
        (format!(",name=\"{}\"", label(&root.name)), block.map_or(0, |block| block.size))
    });
    page.gauge("root_block_bytes", "The size of the block that a root points into, or 0.", roots);

    let mut series = BTreeMap::<_, Vec<_>>::new();
    for (name, structure) in &survey.structures {
        let (kind, figures) = figures(structure);
        for (figure, help, value) in figures {
            series
                .entry((kind, figure, help))
                .or_default()
                .extend(value.map(|value| (format!(",name=\"{}\"", label(name)), value)));
        }
    }
    series
        .into_iter()
        .for_each(|((kind, figure, help), samples)| page.gauge(&format!("{kind}_{figure}"), help, samples));
    page.text
}

/// A label's value: the name itself if the format carries it safely, and else its printable form.
/// Only the latter holds `\x`, so two names never share a series.
fn label(name: &[u8]) -> String {
    let is_safe = |text: &&str| {
        !text.contains("\\x") && text.chars().all(|c| matches!(c, '\\' | '\n') || is_visible(c))
    };
    let value = str::from_utf8(name).ok().filter(is_safe).map_or_else(|| printable(name), str::to_owned);
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
