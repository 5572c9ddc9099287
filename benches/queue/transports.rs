//! The ways to pass a message of one size from a process to its parent.

use std::ffi::{CStr, CString, c_char, c_void};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::ptr::NonNull;

use shm_alloc::{Queue, ShmBox};

/// `buffer` is private memory of the message's size, for a transport that copies.
pub trait Transport {
    fn send(&self, buffer: &mut [u8], byte: u8);
    /// The sum of the message's words.
    fn receive(&self, buffer: &mut [u8]) -> u64;
}

#[inline(never)]
fn sum(message: &[u8]) -> u64 {
    message.as_chunks().0.iter().fold(0, |sum, &word| sum.wrapping_add(u64::from_ne_bytes(word)))
}

/// The safe interface, whose blocks are owned.
pub struct Boxes<'h>(pub &'h shm_alloc::Heap, pub Queue<'h>);

impl Transport for Boxes<'_> {
    fn send(&self, buffer: &mut [u8], byte: u8) {
        self.1.send(ShmBox::from_fn(self.0, buffer.len(), |_| byte).unwrap()).unwrap();
    }

    fn receive(&self, _: &mut [u8]) -> u64 {
        sum(&self.1.recv().unwrap())
    }
}

/// Plain blocks, as C passes them.
pub struct Blocks<'h>(pub &'h shm_alloc::Heap, pub Queue<'h>);

impl Transport for Blocks<'_> {
    fn send(&self, buffer: &mut [u8], byte: u8) {
        let block = self.0.allocate(buffer.len()).unwrap();
        // SAFETY: the block is new, of that size, and given away once written.
        unsafe {
            self.0.pointer(block).write_bytes(byte, buffer.len());
            self.1.send_block(block, buffer.len(), None).unwrap();
        }
    }

    fn receive(&self, _: &mut [u8]) -> u64 {
        let (block, len) = self.1.recv_block(None).unwrap();
        // SAFETY: the receiver alone holds the block, of which `len` bytes were written.
        unsafe {
            let sum = sum(std::slice::from_raw_parts(self.0.pointer(block), len));
            self.0.free(block).unwrap();
            sum
        }
    }
}

impl Transport for (UnixStream, UnixStream) {
    fn send(&self, buffer: &mut [u8], byte: u8) {
        buffer.fill(byte);
        (&self.0).write_all(buffer).unwrap();
    }

    fn receive(&self, buffer: &mut [u8]) -> u64 {
        (&self.1).read_exact(buffer).unwrap();
        sum(buffer)
    }
}

type Transfer = unsafe extern "C" fn(*mut c_void, *mut u8, usize);

/// `boost_queue.cpp`, compiled and loaded.
#[derive(Clone, Copy)]
pub struct BoostLibrary(NonNull<c_void>);

impl BoostLibrary {
    pub fn build() -> Option<Self> {
        let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("boost_queue.so");
        let mut compiler = Command::new("c++");
        compiler
            .args("-O2 -DNDEBUG -Wall -Wextra -Werror -shared -fPIC -pthread -o".split(' '))
            .arg(&library);
        compiler.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/queue/boost_queue.cpp"));
        compiler.status().ok().filter(|status| status.success())?;
        let path = CString::new(library.as_os_str().as_bytes()).ok()?;
        // SAFETY: the library was built just above.
        NonNull::new(unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) }).map(Self)
    }

    /// # Safety
    /// `F` is the type of the function called `name`.
    unsafe fn function<F>(self, name: &CStr) -> F {
        // SAFETY: by this function's contract, and the library is never unloaded.
        unsafe {
            std::mem::transmute_copy(&NonNull::new(libc::dlsym(self.0.as_ptr(), name.as_ptr())).unwrap())
        }
    }

    pub fn queue(self, capacity: usize, size: usize) -> Boost {
        let name = CString::new(format!("shm-alloc-bench-{}", std::process::id())).unwrap();
        // SAFETY: these are the types in `boost_queue.cpp`.
        unsafe {
            let create: unsafe extern "C" fn(*const c_char, usize, usize) -> *mut c_void =
                self.function(c"queue_create");
            Boost {
                queue: create(name.as_ptr(), capacity, size),
                send: self.function(c"queue_send"),
                receive: self.function(c"queue_receive"),
                destroy: self.function(c"queue_destroy"),
            }
        }
    }
}

pub struct Boost {
    queue: *mut c_void,
    send: Transfer,
    receive: Transfer,
    destroy: unsafe extern "C" fn(*mut c_void),
}

impl Transport for Boost {
    fn send(&self, buffer: &mut [u8], byte: u8) {
        buffer.fill(byte);
        // SAFETY: a live queue, and a buffer of the size given.
        unsafe { (self.send)(self.queue, buffer.as_mut_ptr(), buffer.len()) }
    }

    fn receive(&self, buffer: &mut [u8]) -> u64 {
        // SAFETY: a live queue, and a buffer of the size given.
        unsafe { (self.receive)(self.queue, buffer.as_mut_ptr(), buffer.len()) };
        sum(buffer)
    }
}

impl Drop for Boost {
    fn drop(&mut self) {
        // SAFETY: the queue's last use.
        unsafe { (self.destroy)(self.queue) }
    }
}
