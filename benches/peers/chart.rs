//! The ratios against mimalloc as an SVG bar chart.

use crate::table::{Spread, number};

pub struct Bar {
    pub name: &'static str,
    pub ratio: Spread,
    pub target: f64,
}

const LEFT: f64 = 90.0;
const PLOT: f64 = 480.0;
const TOP: f64 = 64.0;
const ROW: f64 = 30.0;

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn line((x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str, width: f64) -> String {
    format!("<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' stroke='{colour}' stroke-width='{width}'/>\n")
}

pub fn svg(bars: &[Bar]) -> String {
    // The scale follows the medians; a stray run is cut off at the edge.
    let widest = bars.iter().map(|bar| bar.ratio.median.max(bar.target)).fold(1.0, f64::max) * 1.1;
    let step = (widest / 4.0).ceil() / 2.0;
    let steps = (widest / step).ceil();
    let x = |ratio: f64| LEFT + PLOT * (ratio / (steps * step)).min(1.0);
    let bottom = TOP + ROW * bars.len() as f64;
    let (width, height) = (LEFT + PLOT + 120.0, bottom + 32.0);

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='13' fill='#222'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n"
    );
    let title = "<tspan font-weight='bold'>Time of shm_alloc over mimalloc's (shorter is faster)</tspan>";
    svg += &text(LEFT, 24.0, "start", title);
    svg += &text(LEFT, 44.0, "start", "Bar: median. Thin line: range. Black mark: target.");
    for tick in (0..=steps as u32).map(|tick| f64::from(tick) * step) {
        let colour = if tick == 1.0 { "#888" } else { "#e3e3e3" };
        svg += &line((x(tick), TOP), (x(tick), bottom), colour, 1.0);
        svg += &text(x(tick), bottom + 18.0, "middle", &format!("{tick:.1}"));
    }
    for (index, Bar { name, ratio, target }) in bars.iter().enumerate() {
        let y = TOP + ROW * (index as f64 + 0.5);
        let (colour, note) = if ratio.median <= *target { ("#6aa5d8", "") } else { ("#eba055", " missed") };
        svg += &text(LEFT - 10.0, y + 4.5, "end", name);
        svg += &line((LEFT, y), (x(ratio.median), y), colour, 16.0);
        svg += &line((x(ratio.least), y), (x(ratio.most), y), "#444", 1.0);
        svg += &line((x(*target), y - 12.0), (x(*target), y + 12.0), "#000", 2.5);
        svg += &text(LEFT + PLOT + 12.0, y + 4.5, "start", &(number(ratio.median) + note));
    }
    svg + "</svg>\n"
}
