//! The functions of `shmem.h`, which documents them. Their safety contract is C's: pointers are
//! valid for what the call does with them. Remote addresses are checked.

/// Exports a function under each of some names, given in pieces.
macro_rules! export {
    ([$($name:tt),+] $arguments:tt $(-> $result:ty)? $body:block) => {
        export!(@each [$($name),+] { $arguments $(-> $result)? $body });
    };
    (@each [$($name:tt),+] $function:tt) => { $(export!(@one $name $function);)+ };
    (@one ($($piece:expr),+) { $($function:tt)+ }) => {
        const _: () = {
            #[unsafe(export_name = concat!($($piece),+))]
            unsafe extern "C" fn function $($function)+
        };
    };
    (@one $name:literal $function:tt) => { export!(@one ($name) $function); };
}

mod atomics;
mod heap;
mod job;
mod remote;
mod transfer;
