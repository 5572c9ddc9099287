//! A heap's areas laid out in lines of cells, at the finest scale that fits.
//!
//! A stretch of two lines or more that is all one area folds into a band. So the part of a huge
//! heap that is in use keeps its detail.

use std::ops::Range;

use anstyle::{Ansi256Color, Style};
use shm_alloc::Area;

use crate::text::size;

/// No area is smaller.
const FINEST: u64 = 64 << 10;

/// The block sizes of three doublings, which share a colour. A size on a border is in the lower class.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Class(usize);

/// The name, the terminal's colour and the picture's. The colours are Okabe and Ito's, which
/// colour-blind readers can tell apart.
const CLASSES: [(&str, u8, &str); 7] = [
    ("16-64 B", 25, "#0072b2"),
    ("65-512 B", 74, "#56b4e9"),
    ("0.5-4 KiB", 36, "#009e73"),
    ("4-32 KiB", 185, "#f0e442"),
    ("32-256 KiB", 214, "#e69f00"),
    ("0.25-2 MiB", 166, "#d55e00"),
    ("over 2 MiB", 175, "#cc79a7"),
];

impl Class {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES.len()).map(Self)
    }

    pub fn of(block_size: u64) -> Self {
        Self(((block_size.max(16).next_power_of_two().ilog2() as usize - 4) / 3).min(CLASSES.len() - 1))
    }

    pub fn name(self) -> &'static str {
        CLASSES[self.0].0
    }

    pub fn style(self) -> Style {
        Ansi256Color(CLASSES[self.0].1).on_default()
    }

    pub fn rgb(self) -> &'static str {
        CLASSES[self.0].2
    }

    /// What stands for the colour where there is none.
    pub fn letter(self) -> char {
        char::from(b'a' + self.0 as u8)
    }
}

/// What a stretch of offsets holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Cell {
    /// No block can lie here.
    Outside,
    /// Free, and taking no memory: returned to the system, or never used.
    Returned,
    /// Free, and some of it takes memory.
    Free,
    /// The class with the most live bytes, and the share of the cell that is live.
    Live(Class, f64),
}

impl Cell {
    fn of(areas: &[Area], range: Range<u64>) -> Self {
        let (mut live, mut cell) = ([0; CLASSES.len()], Self::Outside);
        for area in
            areas[index_at(areas, range.start)..].iter().take_while(|area| area.offset.get() < range.end)
        {
            let overlap = end(area).min(range.end) - area.offset.get().max(range.start);
            // Where in a long span its live blocks lie is not known, so each cell gets its share.
            let bytes = u128::from(area.live_blocks * area.block_size) * u128::from(overlap);
            live[Class::of(area.block_size).0] += bytes.div_ceil(area.len.into()) as u64;
            cell = if area.resident_bytes > 0 || cell == Self::Free { Self::Free } else { Self::Returned };
        }
        let share = live.iter().sum::<u64>() as f64 / (range.end - range.start) as f64;
        let most = Class::all().max_by_key(|class| live[class.0]).filter(|_| share > 0.0);
        most.map_or(cell, |class| Self::Live(class, share))
    }
}

/// One line of the map.
pub struct Line {
    pub range: Range<u64>,
    pub content: Content,
}

pub enum Content {
    Cells(Vec<Cell>),
    /// What every cell of a folded stretch would be, and the same in words.
    Band(Cell, String),
}

pub struct Grid {
    pub cell_bytes: u64,
    pub lines: Vec<Line>,
}

impl Grid {
    /// Lays out `areas`, which adjoin in address order, in at most `height` lines.
    pub fn new(areas: &[Area], columns: u64, height: usize) -> Self {
        let height = height.max(1);
        let mut cell_bytes = FINEST;
        while stretches(areas, cell_bytes * columns).nth(height).is_some() {
            cell_bytes *= 2;
        }
        let line = |range: Range<u64>| {
            let content = match range.end - range.start {
                len if len > cell_bytes * columns => {
                    let cell = Cell::of(areas, range.clone());
                    let words = match cell {
                        Cell::Live(..) => {
                            format!("one block of {}", size(areas[index_at(areas, range.start)].len))
                        }
                        Cell::Free => format!("{} free", size(len)),
                        Cell::Returned | Cell::Outside => format!("{} returned or never used", size(len)),
                    };
                    Content::Band(cell, words)
                }
                _ => {
                    let starts = range.clone().step_by(cell_bytes as usize);
                    Content::Cells(starts.map(|start| Cell::of(areas, start..start + cell_bytes)).collect())
                }
            };
            Line { range, content }
        };
        Self { cell_bytes, lines: stretches(areas, cell_bytes * columns).map(line).collect() }
    }
}

fn end(area: &Area) -> u64 {
    area.offset.get() + area.len
}

/// The first area that ends after `offset`.
fn index_at(areas: &[Area], offset: u64) -> usize {
    areas.partition_point(|area| end(area) <= offset)
}

/// The offsets of each line: `line_bytes` of them, or a multiple for a band.
fn stretches(areas: &[Area], line_bytes: u64) -> impl Iterator<Item = Range<u64>> {
    let from = move |start: u64| {
        let area = areas.get(index_at(areas, start))?;
        let whole = if area.offset.get() <= start { (end(area) - start) / line_bytes } else { 0 };
        Some(start..start + whole.max(1) * line_bytes)
    };
    let first = areas.first().and_then(|area| from(area.offset.get() / line_bytes * line_bytes));
    std::iter::successors(first, move |line| from(line.end))
}
