//! What the output can show.

use std::io::{self, IsTerminal, Write};

use anstream::adapter::strip_str;
use anstream::{AutoStream, ColorChoice};

/// Whether standard output takes colour, going by `NO_COLOR`, its like, and where the output goes.
pub fn has_colour() -> bool {
    AutoStream::choice(&io::stdout()) != ColorChoice::Never
}

/// Whether what was written to `stream` can be written over.
pub fn can_redraw(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// The columns and lines of standard output, or those of a page if it is no terminal.
pub fn size() -> (usize, usize) {
    match rustix::termios::tcgetwinsize(io::stdout()) {
        Ok(size) if size.ws_col > 0 && size.ws_row > 0 => (size.ws_col.into(), size.ws_row.into()),
        _ => (80, 40),
    }
}

/// Prints lines, without their styles if the output takes no colour.
pub fn print(lines: &[String]) -> io::Result<()> {
    anstream::stdout().write_all((lines.join("\n") + "\n").as_bytes())
}

/// Replaces what the terminal shows. Long lines are cut, and no mode stays changed afterwards, so
/// a signal may end the command between frames.
pub fn redraw(lines: &[String]) -> io::Result<()> {
    let colour = has_colour();
    let shown = |line: &String| if colour { line.clone() } else { strip_str(line).to_string() };
    let text: String = lines.iter().map(|line| format!("\x1b[K{}\n", shown(line))).collect();
    let mut out = io::stdout();
    out.write_all(format!("\x1b[H\x1b[?7l{text}\x1b[?7h\x1b[J").as_bytes())?;
    out.flush()
}
