//! The settings in the environment, and the size getters before `shm_init`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use shm_alloc::settings::{parse_mode, parse_size};
use test_support::{Child, Program, run, scratch};

use crate::support::kernel::drop_privileges;
use crate::support::{build, on_file, sized};

#[test]
fn sizes_are_read_as_people_type_them() {
    let spellings = "64M|64m|64MiB|64mib|64Mi|64MB|64 MB|64 m|0.0625G|.0625 GiB|64.0M|64.M|65536K|65536 kB|\
                     67108864|67108864B|67108864 bytes|67_108_864|0x4000000|064M| 64M\r\n|\"64 MB\"|'64M'|\
                     \u{feff}64M|64\u{a0}MB";
    for text in spellings.split('|') {
        assert_eq!(parse_size("size", text).ok(), Some(64 << 20), "{text:?}");
    }
    for (text, bytes) in [("0.5G", 512 << 20), ("1T", 1 << 40), ("1.5k", 1536), ("0.1M", 104_857)] {
        assert_eq!(parse_size("size", text).unwrap(), bytes);
    }
}

#[test]
fn what_is_no_size_or_is_ambiguous_is_refused_by_name() {
    let spellings = "|M|.|-1|-64M|64X|64MM|64 M B|6 4M|1e9|0x|1.2.3M|1,5G|1,048,576|1.048|16.5|lots|\
                     18446744073709551616|16777216T|0x10000000000000000";
    for text in spellings.split('|') {
        let message = parse_size("SHM_SIZE", text).expect_err(text).to_string();
        assert!(message.contains("SHM_SIZE") && message.contains(&format!("{text:?}")), "{message}");
    }
}

#[test]
fn modes_are_octal() {
    for text in ["640", "0640", "0o640", " 0640\n", "\"0640\""] {
        assert_eq!(parse_mode("mode", text).unwrap(), 0o640);
    }
    for text in ["", "rw-", "0680", "1777", "-600", "+600", "0x180"] {
        assert!(parse_mode("SHM_MODE", text).unwrap_err().to_string().contains("SHM_MODE"));
    }
}

/// The capacity, the smallest and largest block and the mode of the heap that the settings lead to.
/// The program itself checks that the getters say the same before and after `shm_init`.
fn outcome(program: &Program, path: &Path, umask: &str, settings: &[(&str, &str)]) -> String {
    let sizes = run(on_file(program, path).envs(settings.iter().copied()).arg(umask));
    format!("{sizes} {:o}", path.metadata().unwrap().permissions().mode() & 0o7777)
}

#[test]
fn the_environment_shapes_a_new_heap_only() {
    let (program, folder) = (build("getters.c", &[]), scratch());
    let open = |name: &str, umask: &str, settings: &[(&str, &str)]| {
        outcome(&program, &folder.path().join(name), umask, settings)
    };
    let defaults = "1073741824 16 536870912 600";
    let all = [("SHM_SIZE", "3 MB"), ("SHM_MIN_ALLOC", "32"), ("SHM_MAX_ALLOC", "1k"), ("SHM_MODE", "0666")];
    assert_eq!(open("plain", "0", &[]), defaults);
    assert_eq!(open("plain", "0", &all), defaults);
    assert_eq!(open("blank", "277", &all.map(|(name, _)| (name, ""))), defaults);
    assert_eq!(open("shaped", "77", &all), "3145728 32 1024 666");
    assert_eq!(open("shaped", "77", &[]), "3145728 32 1024 666");
    std::fs::write(folder.path().join("empty"), "").unwrap();
    assert_eq!(
        open("empty", "22", &[("SHM_SIZE", "0.5G"), ("SHM_MODE", "660")]),
        "536870912 16 268435456 660"
    );
}

#[test]
fn a_file_name_from_an_environment_file_leads_to_the_same_heap() {
    let (program, folder) = (build("getters.c", &[]), scratch());
    let path = folder.path().join("my heap").display().to_string();
    let open = |name: &str, size: &str| {
        run(on_file(&program, name).env("HOME", folder.path()).env("SHM_SIZE", size).arg("0"))
    };
    let first = open(&path, "3M");
    for form in
        ["@\r", "@ ", " @\r\n", "\"@\"", "'@'\r", "\u{feff}@", "@ # the cache", "~/my heap", "\"~/my heap\""]
    {
        assert_eq!(open(&form.replace('@', &path), "5M"), first, "{form:?}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    let exact = format!("{path} ");
    drop(sized(7 << 20).open(&exact).unwrap());
    assert!(open(&exact, "5M").starts_with("7340032 "));
}

#[test]
fn a_path_that_cannot_be_created_names_the_likely_cause() {
    Child::isolated(|| {
        let message = |path: &str| sized(1 << 20).open(path).unwrap_err().to_string();
        for (path, cause) in
            [("~nobody/heap", "home"), ("$RUNTIME/heap", "variable"), ("\"/tmp/heap", "quote")]
        {
            assert!(message(path).contains(cause), "{}", message(path));
        }
        if drop_privileges() {
            assert!(message("/heap").contains("/dev/shm"));
        }
    });
}
