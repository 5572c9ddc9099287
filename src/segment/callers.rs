//! Who is calling: the return addresses on the stack, the files that they lie in, and the process's name.
//! Nothing here allocates.

use std::ffi::{CStr, c_int, c_void};
use std::ops::{ControlFlow, Range};

use rustix::fs::{self, Mode, OFlags};

use super::keeping_errno;
use crate::core::Name;

/// A frame of the stack.
pub struct Frame(*mut c_void);

type Visit<'a> = &'a mut dyn FnMut(Frame) -> ControlFlow<()>;

// The unwinder that Rust's standard library links.
unsafe extern "C" {
    fn _Unwind_Backtrace(step: extern "C" fn(*mut c_void, *mut c_void) -> c_int, visit: *mut c_void)
    -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
}

impl Frame {
    pub fn return_address(&self) -> usize {
        // SAFETY: the unwinder has passed this frame.
        unsafe { _Unwind_GetIP(self.0) }
    }

    pub fn function(&self) -> usize {
        // SAFETY: as above.
        unsafe { _Unwind_GetRegionStart(self.0) }
    }
}

/// From the innermost on. `visit` must not keep the frame.
pub fn for_each_frame(mut visit: Visit<'_>) {
    extern "C" fn step(frame: *mut c_void, visit: *mut c_void) -> c_int {
        // SAFETY: it is the pointer below. Anything but 0 ends the walk.
        unsafe { (*visit.cast::<Visit<'_>>())(Frame(frame)) }.is_break().into()
    }
    // SAFETY: `step` has the type that it asks for.
    unsafe { _Unwind_Backtrace(step, (&raw mut visit).cast()) };
}

/// Passes each mapping of a file to `visit`: its addresses, its position in the file, and the file's path.
pub fn for_each_mapped_file(mut visit: impl FnMut(Range<usize>, u64, &[u8])) {
    let Ok(maps) = open(c"/proc/self/maps") else { return };
    let (mut buffer, mut len) = ([0; 1024], 0);
    while let Ok(read @ 1..) = rustix::io::read(&maps, &mut buffer[len..]) {
        len += read;
        // A line that fills the buffer is dropped, and its end then fails to parse.
        let end = buffer[..len].iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let end = if end == 0 && len == buffer.len() { len } else { end };
        for (addresses, position, path) in
            buffer[..end].split(|&byte| byte == b'\n').filter_map(parse_mapping)
        {
            visit(addresses, position, path);
        }
        buffer.copy_within(end..len, 0);
        len -= end;
    }
}

fn parse_mapping(line: &[u8]) -> Option<(Range<usize>, u64, &[u8])> {
    let (figures, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
    let mut fields = str::from_utf8(figures).ok()?.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let [start, end, position] = [start, end, fields.nth(1)?].map(|hex| usize::from_str_radix(hex, 16).ok());
    Some((start?..end?, position? as u64, path))
}

fn open(path: &CStr) -> rustix::io::Result<rustix::fd::OwnedFd> {
    fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
}

/// Empty if the kernel does not tell.
pub fn own_name() -> Name {
    let mut name = Name::default();
    if let Ok(len @ 1..) = keeping_errno(|| rustix::io::read(open(c"/proc/self/comm")?, &mut name)) {
        // The newline.
        name[len - 1] = 0;
    }
    name
}
