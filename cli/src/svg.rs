//! The map as an SVG picture, with a legend and the roots.

use shm_alloc::Area;

use crate::grid::{Cell, Class, Content, Grid, Line};
use crate::survey::Survey;
use crate::text::{self, count, printable, size};

const COLUMNS: u64 = 64;
const MOST_LINES: usize = 32;

// Lengths in pixels.
const WIDTH: u64 = 1000;
const MARGIN: u64 = 20;
const LEFT: u64 = 116;
const TOP: u64 = 72;
const CELL_WIDTH: u64 = 11;
const CELL_HEIGHT: u64 = 17;
const LINE_HEIGHT: u64 = 20;

const INK: &str = "#1f2328";
const FAINT_INK: &str = "#59636e";
const FREE: &str = "#c3cad2";
const RETURNED: &str = "#f1f3f5";

struct Picture(String);

/// A whole document.
pub fn render(survey: &Survey, areas: &[Area]) -> String {
    let (grid, stats, path) =
        (Grid::new(areas, COLUMNS, MOST_LINES), &survey.stats, text::path(&survey.path));
    let bottom = TOP + grid.lines.len() as u64 * LINE_HEIGHT;
    let height = bottom + 76;
    let mut picture = Picture(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"{INK}\">\n\
         <title>Map of the heap {}</title>\n",
        escape(&path)
    ));
    picture.rectangle(0, 0, WIDTH, height, "#fff");
    picture.text(MARGIN, 30, "font-size=\"16\" font-weight=\"bold\"", &shorten(&path, 90));
    let figures = format!(
        "{} of {} live in {} · {} resident · largest free block {} · fragmentation {:.1}% · {} attached",
        size(stats.live_bytes),
        size(stats.capacity),
        count(stats.live_blocks, "block"),
        size(stats.resident_bytes),
        size(stats.largest_free_block),
        100.0 * survey.fragmentation(),
        count(stats.attached() as u64, "process"),
    );
    picture.text(MARGIN, 52, "font-size=\"13\"", &figures);
    for (line, y) in grid.lines.iter().zip((TOP..).step_by(LINE_HEIGHT as usize)) {
        picture.line(line, y);
        picture.roots(survey, line, y);
    }
    picture.legend(bottom + 12, grid.cell_bytes);
    picture.0 + "</svg>\n"
}

impl Picture {
    fn rectangle(&mut self, x: u64, y: u64, width: u64, height: u64, fill: &str) {
        self.0 +=
            &format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" fill=\"{fill}\"/>\n");
    }

    fn text(&mut self, x: u64, y: u64, attributes: &str, text: &str) {
        self.0 += &format!("<text x=\"{x}\" y=\"{y}\" {attributes}>{}</text>\n", escape(text));
    }

    /// Words that are level with the cells at `y`.
    fn caption(&mut self, x: u64, y: u64, text: &str) {
        self.text(x, y + 13, "", text);
    }

    fn dot(&mut self, x: u64, y: u64, tip: &str) {
        self.0 += &format!(
            "<circle cx=\"{}\" cy=\"{}\" r=\"3.5\" stroke=\"#fff\"><title>{}</title></circle>\n",
            x + CELL_WIDTH / 2,
            y + CELL_HEIGHT / 2,
            escape(tip)
        );
    }

    fn cells(&mut self, x: u64, y: u64, columns: u64, cell: Cell) {
        let width = columns * CELL_WIDTH - 1;
        match cell {
            Cell::Outside => {}
            Cell::Returned => self.rectangle(x, y, width, CELL_HEIGHT, RETURNED),
            Cell::Free => self.rectangle(x, y, width, CELL_HEIGHT, FREE),
            Cell::Live(class, share) => {
                // Even one small block must show.
                let live = ((share * CELL_HEIGHT as f64) as u64).clamp(2, CELL_HEIGHT);
                if live < CELL_HEIGHT {
                    self.rectangle(x, y, width, CELL_HEIGHT - live, FREE);
                }
                self.rectangle(x, y + CELL_HEIGHT - live, width, live, class.rgb());
            }
        }
    }

    fn line(&mut self, line: &Line, y: u64) {
        let style = format!("text-anchor=\"end\" font-family=\"monospace\" fill=\"{FAINT_INK}\"");
        self.text(LEFT - 8, y + 13, &style, &format!("{:#x}", line.range.start));
        match &line.content {
            Content::Cells(cells) => {
                for (column, &cell) in (0..).zip(cells) {
                    self.cells(LEFT + column * CELL_WIDTH, y, 1, cell);
                }
            }
            Content::Band(cell, words) => {
                self.cells(LEFT, y, COLUMNS, *cell);
                self.text(LEFT + COLUMNS * CELL_WIDTH / 2, y + 13, "text-anchor=\"middle\"", words);
            }
        }
    }

    /// A dot for each root that points into the line, and their names beside it from left to right.
    fn roots(&mut self, survey: &Survey, line: &Line, y: u64) {
        let roots = survey.roots.iter().map(|(root, _)| (root.offset.get(), &root.name));
        let mut roots: Vec<_> = roots.filter(|(offset, _)| line.range.contains(offset)).collect();
        roots.sort();
        let mut names = Vec::new();
        for (offset, name) in roots {
            let column = (offset - line.range.start) * COLUMNS / (line.range.end - line.range.start);
            let name = printable(name);
            self.dot(LEFT + column * CELL_WIDTH, y, &name);
            names.push(name);
        }
        if !names.is_empty() {
            self.caption(LEFT + COLUMNS * CELL_WIDTH + 8, y, &shorten(&names.join(", "), 24));
        }
    }

    fn legend(&mut self, y: u64, cell_bytes: u64) {
        const STEP: u64 = 101;
        let mut key = |place: u64, y: u64, cell: Cell, words: &str| {
            self.cells(LEFT + place * STEP, y, 1, cell);
            self.caption(LEFT + place * STEP + 16, y, words);
        };
        for (place, class) in (0..).zip(Class::all()) {
            key(place, y, Cell::Live(class, 1.0), class.name());
        }
        let below = y + 26;
        key(0, below, Cell::Free, "free");
        key(1, below, Cell::Returned, "returned or never used");
        self.text(LEFT - 8, y + 13, "text-anchor=\"end\"", "live blocks of");
        self.dot(LEFT + 3 * STEP, below, "root");
        self.caption(LEFT + 3 * STEP + 16, below, "root");
        let scale = format!("A cell is {}, filled as far as it is live.", size(cell_bytes));
        self.text(LEFT + 4 * STEP, below + 13, &format!("fill=\"{FAINT_INK}\""), &scale);
    }
}

fn shorten(text: &str, most: usize) -> String {
    match text.chars().count() > most {
        true => text.chars().take(most - 1).chain(['…']).collect(),
        false => text.to_owned(),
    }
}

/// Printable text as the content of an element.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
