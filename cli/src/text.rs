//! Numbers and untrusted names as text for people.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anstyle::{AnsiColor, Style};

/// For what needs attention.
pub const BAD: Style = AnsiColor::Red.on_default().bold();
/// For headings.
pub const STRONG: Style = Style::new().bold();
/// For what matters least.
pub const FAINT: Style = Style::new().dimmed();

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Any bytes as one line of printable text, from which they can be told again: a backslash is
/// doubled, and each byte of anything that is not a visible character or a space becomes `\xNN`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    let escape =
        |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                _ if is_visible(character) => text.push(character),
                _ => escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// The inverse of [`printable`]. A backslash that starts no escape stands for itself.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let digit = |digit: &u8| char::from(*digit).to_digit(16);
    let next = || {
        let (byte, rest) = match text {
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', b'x', high, low, rest @ ..] if digit(high).and(digit(low)).is_some() => {
                ((digit(high)? << 4 | digit(low)?) as u8, rest)
            }
            _ => text.split_first().map(|(byte, rest)| (*byte, rest))?,
        };
        text = rest;
        Some(byte)
    };
    std::iter::from_fn(next).collect()
}

/// The standard library knows which characters control, reorder or hide text: it escapes them. It
/// spares a combining mark only after a letter.
pub fn is_visible(character: char) -> bool {
    matches!(character, '"' | '\'') || format!("a{character}").escape_debug().count() == 2
}

/// A path as [`printable`] text.
pub fn path(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Such as "16 B", "1.5 MiB" or "640 GiB". It rounds down, so that what is shown as free fits.
pub fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let unit = UNITS[power as usize];
    let tenths = (u128::from(bytes) * 10) >> (10 * power);
    match (tenths / 10, tenths % 10) {
        (whole, tenth) if tenth == 0 || whole >= 100 => format!("{whole} {unit}"),
        (whole, tenth) => format!("{whole}.{tenth} {unit}"),
    }
}

/// As [`size`], but never rounded, so that neighbouring block sizes differ: "1152 B", not "1.1 KiB".
pub fn block_size(bytes: u64) -> String {
    let power = (bytes.max(1).trailing_zeros() / 10).min(4);
    format!("{} {}", bytes >> (10 * power), UNITS[power as usize])
}

/// A [`size`] followed by the exact figure.
pub fn exact_size(bytes: u64) -> String {
    if bytes < 1024 { format!("{bytes} bytes") } else { format!("{} ({bytes} bytes)", size(bytes)) }
}

/// Such as "1 block" or "2 processes".
pub fn count(number: u64, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_visible_characters_stay() {
        assert_eq!(printable("größe 日本 e\u{301} \"'".as_bytes()), "größe 日本 e\u{301} \"'");
        assert_eq!(printable(b"\x1b[2J\n\x7f\xff\\x"), r"\x1b[2J\x0a\x7f\xff\\x");
        assert_eq!(printable("\u{9b}\u{202e}\u{ffff}".as_bytes()), r"\xc2\x9b\xe2\x80\xae\xef\xbf\xbf");
    }

    #[test]
    fn sizes_round_down() {
        let sizes = [0, 1023, 1536, (1 << 30) - 1, 1 << 40, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "1023 MiB", "1 TiB", "15.9 EiB"]);
    }
}
