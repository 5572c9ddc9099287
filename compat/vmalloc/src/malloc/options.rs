//! `VMALLOC_OPTIONS` and `SHM_PURGE_DELAY`, read without calling `malloc`.

use std::ffi::{CStr, c_int};
use std::io::{Cursor, Write};
use std::time::Duration;

use crate::abi;
use crate::line::{self, Text};
use crate::method::debug;

/// Output goes to descriptors from here up, out of the way of those that programs close or count on.
const HIGH_DESCRIPTOR: c_int = 200;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// The `VM_MT` flag of the method that was named.
    named: Option<c_int>,
    /// That of the first method that another option implies.
    implied: Option<c_int>,
    pub abort: bool,
    pub use_break: bool,
    pub check: bool,
    pub keep: bool,
    pub period: usize,
    pub start: usize,
    pub profile: Option<Output>,
    pub trace: Option<Output>,
    pub warn: Option<Output>,
}

fn warn(problem: &str, word: &[u8]) {
    line::print(libc::STDERR_FILENO, format_args!("vmalloc: VMALLOC_OPTIONS: {problem}: {}", Text(word)));
}

fn number(text: &[u8], radix: u32) -> Option<usize> {
    let (digits, radix) = text.strip_prefix(b"0x").map_or((text, radix), |digits| (digits, 16));
    usize::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}

fn method(text: &[u8]) -> Option<c_int> {
    let name = text.strip_prefix(b"Vm").or(text.strip_prefix(b"vm")).unwrap_or(text);
    let known =
        [("best", abi::MTBEST), ("debug", abi::MTDEBUG), ("last", abi::MTLAST), ("profile", abi::MTPROFILE)];
    known.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, flag)| flag)
}

/// A program that runs with more privilege than its user has no variables.
fn variable(name: &CStr) -> Option<&'static [u8]> {
    // SAFETY: neither call allocates. The value is in the environment that the program was
    // started with, which stays where it is.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null() && libc::getauxval(libc::AT_SECURE) == 0).then(|| CStr::from_ptr(value).to_bytes())
    }
}

/// `SHM_PURGE_DELAY`. A bad value is reported, and counts as unset.
pub fn purge_delay() -> Option<Duration> {
    let text = variable(c"SHM_PURGE_DELAY").filter(|text| !text.trim_ascii().is_empty())?;
    shm_alloc::settings::parse_delay("SHM_PURGE_DELAY", &String::from_utf8_lossy(text))
        .inspect_err(|error| _ = line::print(libc::STDERR_FILENO, format_args!("vmalloc: {error}")))
        .ok()?
}

impl Options {
    pub fn from_environment() -> Self {
        let mut options = Self::default();
        let text = variable(c"VMALLOC_OPTIONS").unwrap_or_default();
        for word in
            text.split(|&byte| byte == b',' || byte.is_ascii_whitespace()).filter(|word| !word.is_empty())
        {
            if let Err(problem) = options.apply(word) {
                warn(problem, word);
            }
        }
        options
    }

    pub fn method(&self) -> Option<c_int> {
        self.named.or(self.implied)
    }

    fn apply(&mut self, word: &'static [u8]) -> Result<(), &'static str> {
        const BAD: &str = "bad value";
        let mut halves = word.splitn(2, |&byte| byte == b'=');
        let (name, value) = (halves.next().unwrap_or(word), halves.next().unwrap_or(b""));
        let (name, on) = name.strip_prefix(b"no").map_or((name, true), |name| (name, false));
        let flag = on && value != b"0";
        let count = || if on { number(value, 10).ok_or(BAD) } else { Ok(0) };
        let output = || if on && value.is_empty() { Err(BAD) } else { Ok(on.then_some(Output(value))) };
        match name {
            b"abort" => self.abort = flag,
            b"break" => self.use_break = flag,
            b"check" => self.check = flag,
            b"keep" => self.keep = flag,
            // No free is ever put off, and `mmap` is the default.
            b"free" | b"mmap" => {}
            b"method" => self.named = if on { Some(method(value).ok_or(BAD)?) } else { None },
            b"period" => self.period = count()?,
            b"start" => self.start = count()?,
            b"profile" => self.profile = output()?,
            b"trace" => self.trace = output()?,
            b"warn" => self.warn = output()?,
            b"watch" => _ = debug::watch(if on { number(value, 16).ok_or(BAD)? } else { 0 }),
            _ => return Err("unknown option"),
        }
        self.implied = self.implied.or(match name {
            b"period" | b"start" | b"warn" | b"watch" if on => Some(abi::MTDEBUG),
            b"profile" if on => Some(abi::MTPROFILE),
            _ => None,
        });
        Ok(())
    }
}

/// The name of a file, or of a descriptor.
#[derive(Clone, Copy)]
pub struct Output(&'static [u8]);

impl Output {
    pub fn is_per_process(self) -> bool {
        self.0.windows(2).any(|pair| pair == b"%p")
    }

    fn create(self) -> Option<c_int> {
        let mut path = [0; libc::PATH_MAX as usize];
        let (mut cursor, mut rest) = (Cursor::new(&mut path[..libc::PATH_MAX as usize - 1]), self.0);
        while let [first, tail @ ..] = rest {
            rest = match rest.strip_prefix(b"%p") {
                Some(tail) => write!(cursor, "{}", std::process::id()).ok().map(|()| tail),
                None => cursor.write_all(&[*first]).ok().map(|()| tail),
            }?;
        }
        let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_APPEND | libc::O_CLOEXEC;
        // SAFETY: the last byte of the path is still zero.
        Some(unsafe { libc::open(path.as_ptr().cast(), flags, 0o666) }).filter(|&fd| fd >= 0)
    }

    /// A descriptor of the library's own, or `None` after a warning.
    pub fn open(self) -> Option<c_int> {
        let given = self.0.strip_prefix(b"&").or(self.0.strip_prefix(b"/dev/fd/"));
        let source = given.map_or_else(|| self.create(), |digits| number(digits, 10)?.try_into().ok());
        // SAFETY: only a descriptor that was opened above is closed.
        let own = source.and_then(|fd| unsafe {
            let copies =
                [HIGH_DESCRIPTOR, 3].into_iter().map(|least| libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, least));
            let copy = { copies }.find(|&copy| copy >= 0);
            if given.is_none() {
                libc::close(fd);
            }
            copy
        });
        if own.is_none() {
            warn("cannot write to", self.0);
        }
        own
    }
}
