//! `map`: where a heap is live, free and returned, and how a terminal shows that.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, ValueHint};
use shm_alloc::{Area, OpenError, Options};

use crate::failure::{Failure, Outcome, advice_for};
use crate::grid::{Cell, Class, Content, Grid};
use crate::survey::Survey;
use crate::target::{self, Target};
use crate::text::{self, FAINT, size};
use crate::{svg, terminal};

/// Draw where memory is live, free and returned, by block size
///
/// It only reads. Each cell shows the block size that holds most of its live bytes, and how full it is. A long
/// stretch that is all alike folds into one line.
#[derive(Args)]
#[command(after_help = "\
Examples:
  shm-alloc map /dev/shm/app.heap
  shm-alloc map /dev/shm/app.heap --svg heap.svg")]
pub struct Map {
    #[command(flatten)]
    target: Target,
    /// Write a picture with a legend and the roots to OUT instead (- for standard output)
    #[arg(long, value_name = "OUT", value_hint = ValueHint::FilePath)]
    svg: Option<PathBuf>,
}

impl Map {
    pub fn run(&self) -> Outcome {
        let path = self.target.path()?;
        let (survey, areas) = Survey::with_areas(&path)?;
        target::note_later_heaps(&path);
        match &self.svg {
            Some(out) => save(out, &svg::render(&survey, &areas))?,
            None => {
                let (width, height) = terminal::size();
                terminal::print(&draw(&areas, width, height.saturating_sub(1)))?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn save(out: &Path, picture: &str) -> Result<(), Failure> {
    if out == Path::new("-") {
        return Ok(io::stdout().write_all(picture.as_bytes())?);
    }
    let is_heap = out.is_file()
        && matches!(
            Options::new().read_only(true).open(out),
            Ok(_) | Err(OpenError::Damaged(_) | OpenError::Truncated { .. } | OpenError::Version { .. })
        );
    if is_heap {
        return Err(Failure::at(out, "the picture would overwrite a heap", "give --svg another path"));
    }
    fs::write(out, picture).map_err(|error| {
        let advice = advice_for(error.raw_os_error().unwrap_or(0));
        Failure::at(out, format_args!("cannot write the picture: {error}"), advice)
    })?;
    Ok(writeln!(io::stderr(), "wrote {}", text::path(out))?)
}

/// The map and its legend in at most `height` lines, if that leaves a few for the map.
pub fn draw(areas: &[Area], width: usize, height: usize) -> Vec<String> {
    const LEGEND_LINES: usize = 3;
    let colour = terminal::has_colour();
    let margin = format!("{:#x}", areas.last().map_or(0, |area| area.offset.get() + area.len)).len();
    let columns = 1 << width.saturating_sub(margin + 1).clamp(16, 128).ilog2();
    let grid = Grid::new(areas, columns as u64, height.saturating_sub(LEGEND_LINES).max(3));
    let mut lines = Vec::new();
    for line in &grid.lines {
        let body: String = match &line.content {
            Content::Cells(cells) => cells.iter().map(|&cell| glyph(cell, colour)).collect(),
            Content::Band(cell, words) => {
                let rest = usize::saturating_sub(columns, words.len() + 6);
                let glyph = glyph(*cell, colour);
                format!("{} {words} {}", glyph.repeat(4), glyph.repeat(rest))
            }
        };
        lines.push(format!("{FAINT}{:>#margin$x}{FAINT:#} {}", line.range.start, body.trim_end()));
    }
    let key = |class: Class| format!("{} {}", glyph(Cell::Live(class, 1.0), colour), class.name());
    let keys: Vec<String> = Class::all().map(key).collect();
    let fullness = if colour { "height: how full" } else { "lower case: under half full" };
    let [free, returned] = [Cell::Free, Cell::Returned].map(|cell| glyph(cell, colour));
    let legend: [String; LEGEND_LINES] = [
        format!("live  {}", keys[..4].join("  ")),
        format!("      {}  ({fullness})", keys[4..].join("  ")),
        format!("{free} free  {returned} returned or never used  (a cell is {})", size(grid.cell_bytes)),
    ];
    lines.extend(legend);
    lines
}

/// Without colour, letters tell the sizes apart.
fn glyph(cell: Cell, colour: bool) -> String {
    match (cell, colour) {
        (Cell::Outside, _) => " ".to_owned(),
        (Cell::Returned, false) => ".".to_owned(),
        (Cell::Returned, true) => format!("{FAINT}·{FAINT:#}"),
        (Cell::Free, false) => "-".to_owned(),
        (Cell::Free, true) => "░".to_owned(),
        (Cell::Live(class, share), false) if share < 0.5 => class.letter().to_string(),
        (Cell::Live(class, _), false) => class.letter().to_ascii_uppercase().to_string(),
        (Cell::Live(class, share), true) => {
            let (style, eighths) = (class.style(), ((share * 8.0) as usize).clamp(1, 8));
            format!("{style}{}{style:#}", ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][eighths - 1])
        }
    }
}
