//! Bad input gives the failure value, `errno` and a message, and harms nothing.

use std::ptr::null_mut;

use shm_alloc::*;
use test_support::{Child, scratch};

use crate::support::{MIB, anonymous, assert_empty, build, on_file, run_silently, sized};

#[test]
fn in_c() {
    let folder = scratch();
    let program = build("bad_input.c", &[]);
    run_silently(program.command().env("SHM_SIZE", "1M").current_dir(folder.path()));
    // An empty variable is as good as none.
    let folder = scratch();
    run_silently(on_file(&program, "").env("SHM_SIZE", "1M").current_dir(folder.path()));
}

#[test]
fn in_the_rust_forms_of_the_c_functions() {
    #[track_caller]
    fn failed(errno: i32, cause: &str) {
        assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(errno));
        assert!(shm_last_error().contains(cause), "{}", shm_last_error());
    }
    // SAFETY: no address is given, and the one block is not used after it is freed.
    Child::isolated(|| unsafe {
        assert!(ptr_malloc(1).is_null());
        failed(libc::EINVAL, "shm_init");
        assert!(!shm_init(null_mut(), Some("nul\0in a path".as_ref())));
        failed(libc::EINVAL, "in a path");

        let heap = anonymous(MIB).into_global().unwrap();
        assert!(matches!(anonymous(MIB).into_global(), Err(OpenError::AlreadyInitialized)));
        assert_eq!(shm_calloc(usize::MAX, 2), SHM_NULL);
        failed(libc::ENOMEM, "too large");
        let pointer = ptr_malloc(1);
        assert_eq!(SHM_OFFT_TO_ADDR!(SHM_ADDR_TO_OFFT!(pointer)), pointer);
        ptr_free(pointer);
        ptr_free(pointer);
        failed(libc::EINVAL, "double free");
        assert_empty(heap);
    });
}

#[test]
fn bad_options_name_the_setting_and_leave_no_file() {
    let folder = scratch();
    let path = folder.path().join("heap");
    let cases = [
        (sized(0), "size", "too small"),
        (sized(MIB - 1), "size", "too small"),
        (sized((1 << 40) + 1), "size", "too large"),
        (sized(usize::MAX), "size", "too large"),
        (sized(MIB).min_alloc(8).clone(), "minimum block size", "from 16 up"),
        (sized(MIB).min_alloc(48).clone(), "minimum block size", "power of two"),
        (sized(MIB).min_alloc(128).max_alloc(64).clone(), "minimum block size", "largest block"),
        (sized(MIB).max_alloc(0).clone(), "maximum block size", "power of two"),
        (sized(MIB).max_alloc(1 << 63).clone(), "maximum block size", "larger than the heap"),
        (sized(MIB).mode(0o1777).clone(), "mode", "0o777"),
    ];
    for (options, setting, cause) in cases {
        for error in [options.open(&path), options.anonymous(), options.private()].map(Result::unwrap_err) {
            assert!(matches!(error, OpenError::Setting { name, .. } if name == setting), "{error}");
            assert!(error.errno() == libc::EINVAL && error.to_string().contains(cause), "{error}");
        }
        assert!(!path.exists());
    }
}
