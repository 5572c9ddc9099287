//! Reading settings as people type them, for programs that offer them as flags of their own.

use std::path::PathBuf;

use crate::core::Fit;
use crate::error::OpenError;

/// The path in `SHM_FILE`, unless that is unset or empty.
pub fn file_from_env() -> Option<PathBuf> {
    std::env::var_os("SHM_FILE").filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// Reads a size such as `64M`, `64m`, `64MiB`, `64 MB`, `0.5G` or `67108864`. Every unit is a power
/// of 1024. `name` is the setting that an error blames.
///
/// ```
/// assert_eq!(shm_alloc::settings::parse_size("--size", "0.5 GiB")?, 512 << 20);
/// assert!(shm_alloc::settings::parse_size("--size", "-1").is_err());
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
pub fn parse_size(name: &'static str, text: &str) -> Result<u64, OpenError> {
    size(&clean(text).to_ascii_lowercase()).map_err(|problem| OpenError::Setting {
        name,
        problem: format!("{text:?} {problem}; write a size such as 64M, 0.5G or 67108864"),
    })
}

/// Reads permission bits in octal, such as `0600` or `660`. `name` is the setting that an error blames.
///
/// ```
/// assert_eq!(shm_alloc::settings::parse_mode("--mode", "660")?, 0o660);
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
pub fn parse_mode(name: &'static str, text: &str) -> Result<u32, OpenError> {
    let digits = clean(text);
    let digits = digits.strip_prefix("0o").unwrap_or(digits);
    u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777 && !digits.starts_with('+')).ok_or_else(
        || OpenError::Setting {
            name,
            problem: format!("{text:?} is not an octal mode up to 0777, such as 0600 or 0660"),
        },
    )
}

/// Drops what editors and environment files leave around a value.
fn clean(text: &str) -> &str {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    ['"', '\'']
        .into_iter()
        .find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote))
        .unwrap_or(text)
        .trim()
}

fn size(text: &str) -> Result<u64, &'static str> {
    const TOO_LARGE: &str = "is too large";
    if let Some(hex) =
        text.strip_prefix("0x").filter(|hex| !hex.is_empty() && hex.bytes().all(|b| b.is_ascii_hexdigit()))
    {
        return u64::from_str_radix(hex, 16).map_err(|_| TOO_LARGE);
    }
    if text.contains(',') {
        return Err("has a comma, which could be a decimal point or a thousands separator");
    }
    let (number, unit) =
        text.split_at(text.find(|c: char| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len()));
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if whole.is_empty() && fraction.is_empty() || fraction.contains('.') {
        return Err("is not a size");
    }
    let shift = match unit.trim_start().as_bytes() {
        b"" | b"b" | b"byte" | b"bytes" => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] if b"kmgt".contains(prefix) => {
            10 * (1 + b"kmgt".iter().take_while(|&known| known != prefix).count())
        }
        _ => return Err("has an unknown unit (use K, M, G or T)"),
    };
    if shift == 0
        && !fraction.is_empty()
        && (fraction.len() == 3 || fraction.bytes().any(|digit| digit != b'0'))
    {
        return Err("is not a whole number of bytes");
    }
    // Horner's rule from the last digit keeps the fraction exact to the byte.
    let part = fraction.bytes().rev().fold(0, |rest, digit| (rest + (u64::from(digit - b'0') << shift)) / 10);
    let whole: u64 = if whole.is_empty() { 0 } else { whole.parse().map_err(|_| TOO_LARGE)? };
    whole.checked_mul(1 << shift).and_then(|bytes| bytes.checked_add(part)).ok_or(TOO_LARGE)
}

/// Reads a fit: `pow2` or `tight`, in any case. `name` is for the error.
pub fn parse_fit(name: &'static str, text: &str) -> Result<Fit, OpenError> {
    match text.trim().to_ascii_lowercase().as_str() {
        "pow2" => Ok(Fit::Pow2),
        "tight" => Ok(Fit::Tight),
        _ => Err(OpenError::Setting { name, problem: format!("{text:?} is neither pow2 nor tight") }),
    }
}
