//! Numbers and untrusted names as text for people.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anstyle::{AnsiColor, Style};

/// For what needs attention.
pub const BAD: Style = AnsiColor::Red.on_default().bold();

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

/// The standard library knows which characters control, reorder or hide text: it escapes them. It
/// spares a combining mark only after a letter.
fn is_visible(character: char) -> bool {
    matches!(character, '"' | '\'') || format!("a{character}").escape_debug().count() == 2
}

/// A path as [`printable`] text.
pub fn path(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Such as "16 B", "1.5 MiB" or "640 GiB". It rounds down, so that what is shown as free fits.
pub fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let tenths = (u128::from(bytes) * 10) >> (10 * power);
    match (tenths / 10, tenths % 10) {
        (whole, tenth) if tenth == 0 || whole >= 100 => format!("{whole} {unit}"),
        (whole, tenth) => format!("{whole}.{tenth} {unit}"),
    }
}
