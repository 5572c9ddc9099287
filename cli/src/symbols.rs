//! From the frames of a site to the functions that a programmer knows.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use addr2line::{Loader, demangle_auto};
use object::{Object, ObjectSegment, ObjectSymbol};
use shm_alloc::Frame;

/// One call. All its parts are untrusted bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call {
    /// `None` where the binary has no name for it.
    pub function: Option<Vec<u8>>,
    /// A source file and line, or else a binary and a position in it.
    pub place: Vec<u8>,
}

struct Binary {
    /// Positions in the file, and the address of the first.
    segments: Vec<(Range<u64>, u64)>,
    functions: Vec<(Range<u64>, String)>,
    lines: Option<Loader>,
}

impl Binary {
    fn read(path: &Path) -> Option<Self> {
        let bytes = path.is_file().then(|| std::fs::read(path).ok())??;
        let file = object::File::parse(&*bytes).ok()?;
        let extent = |start: u64, len: u64| start..start.saturating_add(len);
        let segments =
            file.segments().map(|part| (extent(part.file_range().0, part.file_range().1), part.address()));
        let functions = file.symbols().chain(file.dynamic_symbols()).filter_map(|symbol| {
            Some((extent(symbol.address(), symbol.size()), symbol.name().ok()?.to_owned()))
        });
        Some(Self {
            segments: segments.collect(),
            functions: functions.collect(),
            lines: Loader::new(path).ok(),
        })
    }

    /// Innermost first, with those that were inlined. `place` stands in where there is no line.
    fn calls(&self, position: u64, place: &[u8]) -> Option<Vec<Call>> {
        let (positions, start) = self.segments.iter().find(|(positions, _)| positions.contains(&position))?;
        let address = start.wrapping_add(position - positions.start);
        let (mut calls, mut frames) =
            (Vec::new(), self.lines.as_ref().and_then(|lines| lines.find_frames(address).ok()));
        while let Some(frame) = frames.as_mut().and_then(|frames| frames.next().ok()?) {
            let line = frame.location.and_then(|at| Some(format!("{}:{}", at.file?, at.line?)));
            let function = frame.function.and_then(|name| Some(name.demangle().ok()?.as_bytes().to_vec()));
            calls.push(Call { function, place: line.map_or_else(|| place.to_vec(), String::into_bytes) });
        }
        // The table of symbols has the whole name of the function that was not inlined.
        let outermost = calls.pop().unwrap_or_else(|| Call { function: None, place: place.to_vec() });
        let symbol = self.functions.iter().find(|(addresses, _)| addresses.contains(&address));
        let function = symbol.map(|(_, name)| demangle_auto(Cow::from(name), None).as_bytes().to_vec());
        calls.push(Call { function: function.or(outermost.function), ..outermost });
        Some(calls)
    }
}

#[derive(Default)]
pub struct Symbols {
    binaries: HashMap<PathBuf, Option<Binary>>,
    known: HashMap<(PathBuf, u64, bool), Vec<Call>>,
}

impl Symbols {
    fn calls(&mut self, frame: &Frame) -> Vec<Call> {
        match frame {
            Frame::Code { file, position, unchanged, .. } => {
                let look_up = || {
                    let note = if *unchanged { "" } else { " (changed or removed since)" };
                    let place =
                        [file.as_os_str().as_bytes(), format!("+{position:#x}{note}").as_bytes()].concat();
                    let binary = unchanged
                        .then(|| self.binaries.entry(file.clone()).or_insert_with(|| Binary::read(file)));
                    let calls = binary.and_then(|binary| binary.as_ref()?.calls(*position, &place));
                    calls.unwrap_or_else(|| vec![Call { function: None, place }])
                };
                self.known.entry((file.clone(), *position, *unchanged)).or_insert_with(look_up).clone()
            }
            Frame::Text(text) => {
                let mut parts = text.splitn(2, |&byte| byte == b' ').map(<[u8]>::to_vec);
                vec![Call { function: parts.next(), place: parts.next().unwrap_or_default() }]
            }
            _ => Vec::new(),
        }
    }

    /// Up to `depth` calls from the first that is the program's own. All of them, if there is no telling.
    pub fn own_calls(&mut self, frames: &[Frame], depth: usize) -> Vec<Call> {
        let mut calls = Vec::new();
        let mut sources = None;
        for frame in frames {
            let found = self.calls(frame);
            sources = sources.or_else(|| found.iter().find_map(folder_of_sources));
            let is_ours = matches!(frame, Frame::Code { file, .. } if is_our_library(file));
            let is_plumbing = |call: &Call| is_ours || is_plumbing(call, sources.as_deref());
            let is_inside = calls.is_empty();
            calls.extend(found.into_iter().skip_while(|call| is_inside && is_plumbing(call)));
        }
        let has_names = calls.iter().any(|call| call.function.is_some());
        let is_blind = matches!(frames.first(), Some(Frame::Code { file, .. }) if !is_our_library(file))
            && (!has_names || calls[0].function.is_none());
        calls.truncate(if is_blind { usize::MAX } else { depth });
        calls
    }
}

fn is_our_library(file: &Path) -> bool {
    file.file_name().is_some_and(|name| name.as_bytes().starts_with(b"libshm_alloc."))
}

/// Where this library's sources were when the program was built, if `call` is the one that takes the stack.
fn folder_of_sources(call: &Call) -> Option<Vec<u8>> {
    Some(str::from_utf8(&call.place).ok()?.split_once("segment/callers.rs:")?.0.into())
}

/// Whether a call is this library's, or that of a standard library or container on the way to it.
fn is_plumbing(call: &Call, sources: Option<&[u8]>) -> bool {
    const NAMES: [&str; 10] = [
        "shm_alloc::",
        "shm_",
        "ptr_",
        "core::",
        "alloc::",
        "std::",
        "allocator_api2::",
        "hashbrown::",
        "boost::",
        "__gnu_cxx::",
    ];
    let (name, place) = (
        String::from_utf8_lossy(call.function.as_deref().unwrap_or_default()),
        String::from_utf8_lossy(&call.place),
    );
    // A C++ template's name follows its return type.
    let head = name.split('(').next().unwrap_or_default();
    let outside = head.split(['<', '>']).next().unwrap_or_default().rsplit(' ').next().unwrap_or_default();
    let is_c_function = |prefix: &str| prefix.ends_with('_') && place.contains(".c");
    NAMES.iter().any(|prefix| {
        [outside, head.trim_start_matches(['<', '&'])].iter().any(|name| name.starts_with(prefix))
            && !is_c_function(prefix)
    }) || ["/rustc/", "/usr/include/"].iter().any(|folder| place.starts_with(folder))
        || ["/shm_alloc.hpp:", "/shm_alloc/objects.hpp:"].iter().any(|header| place.contains(header))
        || sources.is_some_and(|folder| call.place.starts_with(folder))
}
