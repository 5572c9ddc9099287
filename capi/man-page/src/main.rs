//! Reads the manual's Markdown on standard input, and prints it as a man page.
//!
//! It knows headings, paragraphs, code, bold and italic text, flat lists, and tables of two
//! columns, which become lists of terms. It refuses anything else rather than lose it.

use std::error::Error;
use std::io;
use std::mem::take;

use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};
use roff::{Inline, Roff, bold, italic, roman};

fn main() -> Result<(), Box<dyn Error>> {
    Ok(convert(&io::read_to_string(io::stdin())?)?.to_writer(&mut io::stdout())?)
}

fn convert(markdown: &str) -> Result<Roff, String> {
    let mut page = Roff::new();
    let mut line: Vec<Inline> = Vec::new();
    let mut font: fn(String) -> Inline = roman;
    let mut events = Parser::new_ext(markdown, Options::ENABLE_TABLES);
    while let Some(event) = events.next() {
        match event {
            Event::Start(Tag::Heading { level, .. }) => heading(&mut page, level, &plain_text(&mut events)?),
            Event::Start(Tag::CodeBlock(_)) => {
                page.control("PP", []).control("EX", []);
                plain_text(&mut events)?.lines().for_each(|code| _ = page.text([roman(code)]));
                page.control("EE", []);
            }
            Event::Start(Tag::Table(columns)) if columns.len() == 2 => {
                events.find(|event| *event == Event::End(TagEnd::TableHead));
            }
            Event::Start(Tag::Paragraph) => _ = page.control("PP", []),
            Event::Start(Tag::TableRow) => _ = page.control("TP", []),
            Event::Start(Tag::Item) => _ = page.control("IP", [r"\(bu", "2"]),
            Event::Start(Tag::Strong) => font = bold,
            Event::Start(Tag::Emphasis) => font = italic,
            Event::End(TagEnd::Strong | TagEnd::Emphasis) => font = roman,
            Event::Text(text) => line.push(font(text.into_string())),
            Event::Code(code) => line.push(bold(code.into_string())),
            Event::SoftBreak => line.push(roman(" ")),
            Event::End(TagEnd::Paragraph | TagEnd::Item | TagEnd::TableCell) => {
                _ = page.text(take(&mut line))
            }
            Event::Start(Tag::List(None) | Tag::TableCell) | Event::End(_) => {}
            other => return Err(format!("a man page cannot show {other:?}")),
        }
    }
    Ok(page)
}

/// The text up to the end of the element that has just begun.
fn plain_text(events: &mut Parser) -> Result<String, String> {
    let text = |event: Event| match event {
        Event::Text(text) => Ok(text.into_string()),
        other => Err(format!("a heading cannot hold {other:?}")),
    };
    events.take_while(|event| !matches!(event, Event::End(_))).map(text).collect()
}

/// The first level is the title, such as "shm_alloc(3)".
fn heading(page: &mut Roff, level: HeadingLevel, text: &str) {
    match level {
        HeadingLevel::H1 => {
            let (name, section) = text.trim_end_matches(')').split_once('(').unwrap_or((text, "3"));
            page.control("TH", [name, section, "\"\"", concat!("shm_alloc ", env!("CARGO_PKG_VERSION"))]);
            // Identifiers must not be hyphenated, and they make justified lines ugly.
            page.control("nr", ["HY", "0"]).control("ds", ["AD", "l"]).control("nh", []).control("ad", ["l"])
        }
        HeadingLevel::H2 => page.control("SH", [text.to_uppercase().as_str()]),
        _ => page.control("SS", [text]),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_never_becomes_a_request() {
        let page = convert("## Name\n\n.a `b-c`\n\n```c\n.d = '\\n';\n```\n").unwrap().to_roff();
        assert_eq!(page, ".SH NAME\n.PP\n\\&.a \\fBb\\-c\\fR\n.PP\n.EX\n\\&.d = '\\\\n';\n.EE\n");
    }

    #[test]
    fn what_it_cannot_show_is_an_error() {
        assert!(convert("[a link](to.md)").is_err());
        assert!(convert("| a | b | c |\n|---|---|---|\n").is_err());
    }
}
