//! The maps that are compared. Each has keys of 16 bytes and values of 100.

use std::ffi::{CString, c_char, c_void};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use test_support::{TempDir, memory_scratch};

use crate::native::Library;

pub type Key = [u8; 16];
pub type Value = [u8; 100];

/// Puts the value if `is_put`, and else copies out that of a key which is present.
pub type Client<'a> = Box<dyn FnMut(&Key, &mut Value, bool) + 'a>;

pub trait Store: Sync {
    /// For one thread.
    fn client(&self) -> Client<'_>;

    fn fill(&self, keys: &mut dyn Iterator<Item = Key>) {
        let mut client = self.client();
        keys.for_each(|key| client(&key, &mut [1; 100], true));
    }
}

impl Store for shm_alloc::Map<'_> {
    fn client(&self) -> Client<'_> {
        Box::new(|key, value, is_put| match is_put {
            true => self.put(key, value, None).unwrap(),
            false => self.read(key, |found| value.copy_from_slice(found)).unwrap().unwrap(),
        })
    }
}

impl Store for papaya::HashMap<Key, Value> {
    fn client(&self) -> Client<'_> {
        Box::new(|key, value, is_put| match is_put {
            true => _ = self.pin().insert(*key, *value),
            false => *value = *self.pin().get(key).unwrap(),
        })
    }
}

/// One of `native/`, in a file in memory.
pub struct Native {
    library: Library,
    store: usize,
    _folder: TempDir,
}

impl Native {
    pub fn open(library: Library) -> Self {
        let folder = memory_scratch();
        let path = CString::new(folder.path().join("store").as_os_str().as_encoded_bytes()).unwrap();
        // SAFETY: this and the types below are those in the library's source.
        let store = unsafe {
            library.function::<unsafe extern "C" fn(*const c_char) -> *mut c_void>("store_open")(
                path.as_ptr(),
            )
        };
        Self { library, store: store.expose_provenance(), _folder: folder }
    }
}

impl Store for Native {
    fn client(&self) -> Client<'_> {
        // SAFETY: as in `open`.
        let calls = ["store_get", "store_put"]
            .map(|name| unsafe { self.library.function::<extern "C" fn(usize, &Key, &mut Value)>(name) });
        Box::new(move |key, value, is_put| calls[usize::from(is_put)](self.store, key, value))
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: as in `open`, and the store's last use.
        unsafe { self.library.function::<extern "C" fn(usize)>("store_close")(self.store) }
    }
}

/// A server of its own, which listens only on a Unix socket in a scratch folder and saves nothing.
pub struct Redis(Child, TempDir);

impl Redis {
    pub fn start() -> Option<Self> {
        let (folder, mut server) = (memory_scratch(), Command::new("redis-server"));
        server.args(["--port", "0", "--save", "", "--unixsocket"]).arg(folder.path().join("socket"));
        let server = server
            .stdout(Stdio::null())
            .spawn()
            .inspect_err(|_| println!("Redis is left out: redis-server is missing."));
        let redis = Self(server.ok()?, folder);
        (0..5000)
            .any(|_| (std::thread::sleep(std::time::Duration::from_millis(1)), redis.connect().is_ok()).1)
            .then_some(redis)
    }

    fn connect(&self) -> std::io::Result<UnixStream> {
        UnixStream::connect(self.1.path().join("socket"))
    }
}

const STORED: usize = b"+OK\r\n".len();

fn set_command(key: &Key, value: &Value) -> Vec<u8> {
    [&b"*3\r\n$3\r\nSET\r\n$16\r\n"[..], key, b"\r\n$100\r\n", value, b"\r\n"].concat()
}

impl Store for Redis {
    fn client(&self) -> Client<'_> {
        let (mut socket, mut reply) = (self.connect().unwrap(), [0; 108]);
        Box::new(move |key, value, is_put| {
            if is_put {
                socket.write_all(&set_command(key, value)).unwrap();
                return socket.read_exact(&mut reply[..STORED]).unwrap();
            }
            socket.write_all(&[&b"*2\r\n$3\r\nGET\r\n$16\r\n"[..], key, b"\r\n"].concat()).unwrap();
            socket.read_exact(&mut reply).unwrap();
            value.copy_from_slice(&reply[6..106]);
        })
    }

    fn fill(&self, keys: &mut dyn Iterator<Item = Key>) {
        let mut socket = self.connect().unwrap();
        for batch in keys.collect::<Vec<_>>().chunks(500) {
            socket
                .write_all(&batch.iter().flat_map(|key| set_command(key, &[1; 100])).collect::<Vec<_>>())
                .unwrap();
            socket.read_exact(&mut vec![0; STORED * batch.len()]).unwrap();
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
