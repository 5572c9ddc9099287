//! Medians, and Markdown tables that also read well in a terminal.

use std::fmt;

use crate::peer::Peer;

/// Repeated measurements of one quantity.
#[derive(Clone, Copy)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (&least, &most) = (values.first()?, values.last()?);
        let median = (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0;
        Some(Self { median, least, most })
    }

    pub fn times(self, factor: f64) -> Self {
        Self { median: self.median * factor, least: self.least * factor, most: self.most * factor }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} ({}-{})", number(self.median), number(self.least), number(self.most))
    }
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    let decimals = usize::from(value.abs() < 99.95) + usize::from(value.abs() < 9.995);
    format!("{value:.decimals$}")
}

/// The cell for what was not measured.
pub const BLANK: &str = "-";

pub fn shown(spread: Option<Spread>) -> String {
    spread.map_or(BLANK.into(), |spread| spread.to_string())
}

pub struct Table {
    caption: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(caption: &str, heads: impl IntoIterator<Item = &'a str>) -> Self {
        Self { caption: caption.into(), rows: vec![heads.into_iter().map(String::from).collect()] }
    }

    /// A table with a column for each of `peers`.
    pub fn by_peer(caption: &str, corner: &str, peers: &[Peer]) -> Self {
        Self::new(caption, [corner].into_iter().chain(peers.iter().map(|peer| peer.name())))
    }

    pub fn row(&mut self, name: &str, cells: impl IntoIterator<Item = String>) {
        self.rows.push([name.into()].into_iter().chain(cells).collect());
    }

    /// Whether any row says more than its name.
    pub fn has_content(&self) -> bool {
        self.rows[1..].iter().flat_map(|row| &row[1..]).any(|cell| cell != BLANK)
    }
}

/// Leaves out the columns that are blank throughout.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row[column].len()).fold(3, usize::max);
        let filled = |&column: &usize| self.rows[1..].iter().any(|row| row[column] != BLANK);
        let columns: Vec<usize> = (1..self.rows[0].len()).filter(filled).collect();
        writeln!(out, "{}\n", self.caption)?;
        for (index, row) in self.rows.iter().enumerate() {
            write!(out, "| {:<1$} |", row[0], width(0))?;
            for &column in &columns {
                write!(out, " {:>1$} |", row[column], width(column))?;
            }
            if index == 0 {
                write!(out, "\n| {:-<1$} |", "", width(0))?;
                for &column in &columns {
                    write!(out, " {:->1$} |", ":", width(column))?;
                }
            }
            writeln!(out)?;
        }
        Ok(())
    }
}
