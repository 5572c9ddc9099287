//! The functions of `shmem.h`, which documents them. Their safety contract is C's: pointers are
//! valid for what the call does with them. Remote addresses are checked.

/// Exports a function under each of some names.
macro_rules! export {
    ([$($name:literal),+] $arguments:tt $(-> $result:ty)? $body:block) => {
        export!(@each [$($name),+] { $arguments $(-> $result)? $body });
    };
    (@each [$($name:literal),+] $function:tt) => { $(export!(@one $name $function);)+ };
    (@one $name:literal { $($function:tt)+ }) => {
        const _: () = {
            #[unsafe(export_name = $name)]
            unsafe extern "C" fn function $($function)+
        };
    };
}

mod atomics;
mod collective;
mod heap;
mod job;
mod lock;
mod reduce;
mod remote;
mod transfer;
mod typed;
