//! Talking to Valgrind's Memcheck and to AddressSanitizer, if the program runs under one of them.

use std::ffi::c_void;
use std::ops::Range;

type Mark = unsafe extern "C" fn(*const c_void, usize);

/// Memcheck's client requests.
#[derive(Clone, Copy)]
#[repr(usize)]
enum Request {
    NoAccess = 0x4d43_0000,
    Defined = 0x4d43_0002,
    ReportErrors = 0x4d43_000d,
    IgnoreErrors = 0x4d43_000e,
}

/// Valgrind knows this run of instructions, which otherwise does nothing and gives 0.
fn ask_valgrind(request: Request, addresses: Range<usize>) -> usize {
    let (_words, mut _answer) = ([request as usize, addresses.start, addresses.len(), 0, 0, 0], 0);
    // SAFETY: the rotations add up to whole turns. Valgrind reads the words.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &_words, inout("rdx") _answer, options(nostack),
        );
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61", "orr x10, x10, x10",
            in("x4") &_words, inout("x3") _answer, options(nostack),
        );
    }
    _answer
}

/// A function of the program or its libraries, or `None`. `dlsym` would call `malloc`.
macro_rules! weak_function {
    ($name:literal) => {{
        let mut _function: Option<Mark> = None;
        // SAFETY: it loads the linker's entry for a weak symbol, which is null or such a function.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) * (&raw mut _function).cast::<*const ()>(),
                options(nostack, preserves_flags),
            );
        }
        // SAFETY: as above.
        #[cfg(target_arch = "aarch64")]
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                concat!("adrp {0}, :got:", $name),
                concat!("ldr {0}, [{0}, :got_lo12:", $name, "]"),
                out(reg) * (&raw mut _function).cast::<*const ()>(),
                options(nostack, preserves_flags),
            );
        }
        _function
    }};
}

#[derive(Clone, Copy)]
pub enum Checker {
    Memcheck,
    Sanitizer { poison: Mark, unpoison: Mark },
}

impl Checker {
    /// Valgrind's other tools do not count.
    pub fn find() -> Option<Self> {
        if ask_valgrind(Request::Defined, 0..0) != 0 {
            return Some(Self::Memcheck);
        }
        let poison = weak_function!("__asan_poison_memory_region")?;
        Some(Self::Sanitizer { poison, unpoison: weak_function!("__asan_unpoison_memory_region")? })
    }

    /// Says whether touching `addresses` is to be reported.
    pub fn forbid(self, addresses: Range<usize>, is_forbidden: bool) {
        match self {
            Self::Memcheck => {
                _ = ask_valgrind(if is_forbidden { Request::NoAccess } else { Request::Defined }, addresses)
            }
            // SAFETY: they write only the sanitizer's own tables.
            Self::Sanitizer { poison, unpoison } => unsafe {
                (if is_forbidden { poison } else { unpoison })(
                    std::ptr::without_provenance(addresses.start),
                    addresses.len(),
                )
            },
        }
    }

    /// Says whether Memcheck's search for leaks is to pass over `addresses`, which stay usable. It would
    /// read every page, and reading a hole takes memory.
    pub fn conceal(self, addresses: Range<usize>, is_concealed: bool) {
        if matches!(self, Self::Memcheck) && !addresses.is_empty() {
            self.forbid(addresses.clone(), is_concealed);
            ask_valgrind(if is_concealed { Request::IgnoreErrors } else { Request::ReportErrors }, addresses);
        }
    }
}
