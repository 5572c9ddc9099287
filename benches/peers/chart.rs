//! Our time over that of the fastest peer, as an SVG bar chart.

use crate::peer::Peer;
use crate::table::{Spread, number};

/// A workload, with a bar for each of our contestants.
pub struct Group {
    pub name: &'static str,
    pub bars: Vec<(Peer, Spread)>,
}

/// Room for the longest name of a workload.
const LEFT: f64 = 130.0;
const PLOT: f64 = 520.0;
/// Room for a figure after the longest range.
const RIGHT: f64 = 60.0;
const TOP: f64 = 84.0;
const BAR: f64 = 15.0;
const GAP: f64 = 10.0;

/// Each contestant's label and colour.
fn legend(peer: Peer) -> (&'static str, &'static str) {
    match peer {
        Peer::Tight => ("tight fit", "#eba055"),
        Peer::Baseline => ("baseline", "#bbb"),
        _ => ("default fit", "#6aa5d8"),
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn line((x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str, width: f64) -> String {
    format!("<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' stroke='{colour}' stroke-width='{width}'/>\n")
}

pub fn svg(groups: &[Group]) -> String {
    let bars = || groups.iter().flat_map(|group| &group.bars);
    // The scale holds every range, in at most eight steps, and has a line at 1.
    let widest = bars().map(|(_, ratio)| ratio.most).fold(1.0, f64::max);
    let step = 2_f64.powf((widest / 8.0).log2().ceil()).max(0.25);
    let steps = (widest / step).ceil();
    let x = |ratio: f64| LEFT + PLOT * ratio / (steps * step);
    let bottom = TOP + BAR * bars().count() as f64 + GAP * groups.len() as f64;
    let (width, height) = (LEFT + PLOT + RIGHT, bottom + 32.0);

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='13' fill='#222'>\n\
         <rect width='{width}' height='{height}' fill='#fff'/>\n"
    );
    let title = "<tspan font-weight='bold'>Our time over the faster of mimalloc 3 and snmalloc</tspan>";
    svg += &text(LEFT, 24.0, "start", title);
    svg += &text(LEFT, 44.0, "start", "Shorter is faster. Bar and figure: median. Thin line: range.");
    let present = Peer::ALL.into_iter().filter(|&peer| bars().any(|bar| bar.0 == peer));
    for (index, (label, colour)) in present.map(legend).enumerate() {
        let left = LEFT + 120.0 * index as f64;
        svg += &line((left, 64.0), (left + 16.0, 64.0), colour, BAR - 2.0);
        svg += &text(left + 22.0, 68.5, "start", label);
    }
    for tick in (0..=steps as u32).map(|tick| f64::from(tick) * step) {
        svg += &line((x(tick), TOP), (x(tick), bottom), "#e3e3e3", 1.0);
        svg += &text(x(tick), bottom + 18.0, "middle", &tick.to_string());
    }
    svg += &line((x(1.0), TOP), (x(1.0), bottom), "#888", 1.0);
    let mut top = TOP + GAP / 2.0;
    for Group { name, bars } in groups {
        svg += &text(LEFT - 10.0, top + BAR * bars.len() as f64 / 2.0 + 4.5, "end", name);
        for &(peer, ratio) in bars {
            let y = top + BAR / 2.0;
            svg += &line((LEFT, y), (x(ratio.median), y), legend(peer).1, BAR - 2.0);
            svg += &line((x(ratio.least), y), (x(ratio.most), y), "#444", 1.0);
            svg += &text(x(ratio.most) + 6.0, y + 4.5, "start", &number(ratio.median));
            top += BAR;
        }
        top += GAP;
    }
    svg + "</svg>\n"
}
