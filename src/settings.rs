//! Reading settings as people type them, for programs that offer them as flags of their own.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::core::Fit;
use crate::error::OpenError;

/// The path in `SHM_FILE` as by [`parse_path`], unless that is unset or blank.
pub fn file_from_env() -> Option<PathBuf> {
    Some(parse_path(&std::env::var_os("SHM_FILE")?)).filter(|path| !path.as_os_str().is_empty())
}

/// Reads a path as it may come from an environment file. Spaces, line ends, quotes and a comment around it
/// are dropped, and `~/` stands for `$HOME`. A comment starts with a `#` that has a space on both sides. If a file
/// has the exact name, that one is meant.
///
/// ```
/// let path = shm_alloc::settings::parse_path("\"/dev/shm/app.heap\"\r".as_ref());
/// assert_eq!(path.to_str(), Some("/dev/shm/app.heap"));
/// let path = shm_alloc::settings::parse_path("job #2.heap # the second".as_ref());
/// assert_eq!(path.to_str(), Some("job #2.heap"));
/// ```
pub fn parse_path(text: &OsStr) -> PathBuf {
    let Some(cleaned) = text.to_str().map(clean_path).filter(|_| rustix::fs::lstat(text).is_err()) else {
        return text.into();
    };
    let home = || std::env::var_os("HOME").filter(|home: &OsString| !home.is_empty());
    cleaned
        .strip_prefix("~/")
        .and_then(|rest| Some(Path::new(&home()?).join(rest.trim_start_matches('/'))))
        .unwrap_or_else(|| cleaned.into())
}

/// The value of an environment variable, unless it is unset or blank.
pub(crate) fn variable(name: &str) -> Option<String> {
    let text = std::env::var_os(name)?.to_string_lossy().into_owned();
    (!clean(&text).is_empty()).then_some(text)
}

/// Whether an environment variable says yes.
pub(crate) fn is_on(name: &'static str) -> Result<bool, OpenError> {
    let Some(text) = variable(name) else { return Ok(false) };
    match clean(&text).to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(OpenError::Setting { name, problem: format!("{text:?} is neither 1 nor 0") }),
    }
}

/// The fit in `SHM_FIT`, or the default.
pub(crate) fn fit_from_env() -> Result<Fit, OpenError> {
    variable("SHM_FIT").map_or(Ok(Fit::default()), |text| parse_fit("SHM_FIT", &text))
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
    clean_with(text, |_| true)
}

/// As `clean`, but `job #2` is a name.
fn clean_path(text: &str) -> &str {
    clean_with(text, |rest| rest.chars().next().is_none_or(char::is_whitespace))
}

/// `is_comment` judges what follows a space and a `#`.
fn clean_with(text: &str, is_comment: fn(&str) -> bool) -> &str {
    fn trim(text: &str) -> &str {
        text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
    }
    let without_comment = |text| -> &str {
        let mut marks = str::match_indices(text, '#').map(|(at, _)| at);
        let start =
            marks.find(|&at| text[..at].ends_with(char::is_whitespace) && is_comment(&text[at + 1..]));
        trim(start.map_or(text, |at| &text[..at]))
    };
    let unquote = |(open, close): (char, char)| {
        let (inside, after) = trim(text).strip_prefix(open)?.split_once(close)?;
        without_comment(after).is_empty().then(|| trim(inside))
    };
    let quotes = [('"', '"'), ('\'', '\''), ('\u{201c}', '\u{201d}'), ('\u{2018}', '\u{2019}')];
    quotes.into_iter().find_map(unquote).unwrap_or_else(|| without_comment(trim(text)))
}

const TOO_LARGE: &str = "is too large";

/// The digits before and after a decimal point.
struct Decimal {
    whole: String,
    fraction: String,
}

impl Decimal {
    /// The number at the start of `text`, and the unit after it.
    fn split<'a>(text: &'a str, if_none: &'static str) -> Result<(Self, &'a str), &'static str> {
        if text.contains(',') {
            return Err("has a comma, which could be a decimal point or a thousands separator");
        }
        let (number, unit) =
            text.split_at(text.find(|c: char| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len()));
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        if whole.is_empty() && fraction.is_empty() || fraction.contains('.') {
            return Err(if_none);
        }
        Ok((Self { whole: whole.into(), fraction: fraction.into() }, unit.trim_start()))
    }

    /// Three zeros after a point could be thousands.
    fn is_whole(&self) -> bool {
        self.fraction.len() != 3 && self.fraction.bytes().all(|digit| digit == b'0')
    }

    /// The product, rounded down.
    fn times(&self, unit: u64) -> Result<u64, &'static str> {
        // Horner's rule from the last digit keeps the fraction exact.
        let part =
            self.fraction.bytes().rev().fold(0, |rest, digit| (rest + u64::from(digit - b'0') * unit) / 10);
        let whole: u64 = if self.whole.is_empty() { 0 } else { self.whole.parse().map_err(|_| TOO_LARGE)? };
        whole.checked_mul(unit).and_then(|product| product.checked_add(part)).ok_or(TOO_LARGE)
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    if let Some(hex) =
        text.strip_prefix("0x").filter(|hex| !hex.is_empty() && hex.bytes().all(|b| b.is_ascii_hexdigit()))
    {
        return u64::from_str_radix(hex, 16).map_err(|_| TOO_LARGE);
    }
    let (number, unit) = Decimal::split(text, "is not a size")?;
    let shift = match unit.as_bytes() {
        b"" | b"b" | b"byte" | b"bytes" => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] if b"kmgt".contains(prefix) => {
            10 * (1 + b"kmgt".iter().take_while(|&known| known != prefix).count())
        }
        _ => return Err("has an unknown unit (use K, M, G or T)"),
    };
    if shift == 0 && !number.is_whole() {
        return Err("is not a whole number of bytes");
    }
    number.times(1 << shift)
}

/// Reads a fit: `pow2` or `tight`, in any case. `name` is the setting that an error blames.
///
/// ```
/// assert_eq!(shm_alloc::settings::parse_fit("--fit", "Tight")?, shm_alloc::Fit::Tight);
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
pub fn parse_fit(name: &'static str, text: &str) -> Result<Fit, OpenError> {
    match clean(text).to_ascii_lowercase().as_str() {
        "pow2" => Ok(Fit::Pow2),
        "tight" => Ok(Fit::Tight),
        _ => Err(OpenError::Setting { name, problem: format!("{text:?} is neither pow2 nor tight") }),
    }
}

/// Reads a delay such as `1000`, `250ms` or `1.5 s`. A bare number counts milliseconds, and `off` or
/// `-1` gives `None`. `name` is the setting that an error blames.
///
/// ```
/// use shm_alloc::settings::parse_delay;
/// assert_eq!(parse_delay("--delay", "1.5s")?, Some(std::time::Duration::from_millis(1500)));
/// assert_eq!(parse_delay("--delay", "off")?, None);
/// # Ok::<(), shm_alloc::OpenError>(())
/// ```
pub fn parse_delay(name: &'static str, text: &str) -> Result<Option<Duration>, OpenError> {
    match clean(text).to_ascii_lowercase().as_str() {
        "off" | "-1" => Ok(None),
        delay => milliseconds(delay).map(Duration::from_millis).map(Some).map_err(|problem| {
            let problem = format!("{text:?} {problem}; write milliseconds such as 1000, or 1.5s, or off");
            OpenError::Setting { name, problem }
        }),
    }
}

fn milliseconds(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = Decimal::split(text, "is not a delay")?;
    match unit {
        "" | "ms" if !number.is_whole() => Err("is not a whole number of milliseconds"),
        "" | "ms" => number.times(1),
        "s" => number.times(1000),
        _ => Err("has an unknown unit (use ms or s)"),
    }
}
