//! Peers in C and C++, compiled from `native/` and loaded.

use std::path::Path;
use std::process::Command;

#[derive(Clone, Copy)]
pub struct Library(&'static libloading::Library);

impl Library {
    /// `None`, and a line that says so, if it does not build.
    pub fn build(source: &str, flags: &[&str]) -> Option<Self> {
        let folder = test_support::scratch();
        let library = folder.path().join(source).with_extension("so");
        let mut compiler = Command::new(if source.ends_with(".c") { "cc" } else { "c++" });
        compiler
            .args("-O2 -DNDEBUG -Wall -Wextra -Werror -shared -fPIC -pthread -o".split(' '))
            .arg(&library);
        compiler.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("native").join(source)).args(flags);
        if !compiler.status().is_ok_and(|status| status.success()) {
            println!("{source} is left out: it does not compile.");
            return None;
        }
        // SAFETY: the library was built just above.
        Some(Self(Box::leak(Box::new(unsafe { libloading::Library::new(library) }.unwrap()))))
    }

    /// # Safety
    /// `F` is the type of the function called `name`.
    pub unsafe fn function<F: Copy>(self, name: &str) -> F {
        // SAFETY: by this function's contract, and the library is never unloaded.
        *unsafe { self.0.get::<F>(name.as_bytes()) }.unwrap()
    }
}
