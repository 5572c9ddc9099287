//! C programs against the installed libmmalloc.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use shm_alloc::{Creation, Options};
use test_support::{
    Program, fixtures, has_tool, installed, installs_release, memory_scratch, run, scratch, skip,
};

fn build(name: &str) -> Program {
    Program::build(format!("compat/mmalloc/tests/c/{name}.c"), &["mmalloc"], &[])
}

fn play(scenes: &[&str]) {
    let program = build("calls");
    for scene in scenes {
        run(program.command().arg(scene).env_remove("MALLOC_TRACE").current_dir(memory_scratch().path()));
    }
}

#[test]
fn every_call_works_on_every_kind_of_region() {
    play(&["every_kind", "trace"]);
}

#[test]
fn bad_input_and_occupied_addresses_damage_nothing() {
    play(&["addresses", "bad_input", "guards"]);
}

#[test]
fn a_region_grows_past_64_gib_or_up_to_its_limits_and_shrinks() {
    play(&["growth", "growth_by_another", "shrinking", "limits"]);
}

#[test]
fn growing_with_use_takes_nothing_from_programs_for_the_first_release() {
    play(&["a_huge_free_trims_every_heap", "a_tight_file_limit", "closed_descriptors"]);
    play(&["growth_in_a_handler", "locks_on_other_files", "printing_to_closed_streams"]);
}

#[test]
fn a_creator_that_is_killed_at_any_lock_leaves_a_region_that_attaches() {
    if !has_tool("strace") {
        return;
    }
    let program = build("calls");
    let kills = (1..).take_while(|call| {
        let (folder, mut strace) = (memory_scratch(), Command::new("strace"));
        strace.args(["-o", "/dev/null", "-e", &format!("inject=fcntl:signal=KILL:when={call}")]);
        let status = strace.arg(program.path()).arg("below_a_mapping").current_dir(&folder).status().unwrap();
        run(program.command().arg("below_a_mapping").current_dir(&folder));
        status.signal() == Some(libc::SIGKILL)
    });
    assert!(kills.count() > 10);
}

#[test]
fn malloc_can_be_defined_on_top() {
    let program = Program::build("compat/mmalloc/tests/c/only_malloc.c", &["mmalloc"], &["-fno-builtin"]);
    run(&mut program.command());
    run(program.command().env("REGION", memory_scratch().path().join("region")));
}

#[test]
fn the_command_checks_every_heap_of_a_grown_file() {
    let folder = memory_scratch();
    let path = folder.path().join("region");
    run(build("calls").command().arg("growth_by_another").current_dir(&folder));
    let check = || Command::new(installed("command").join("bin/shm-alloc")).arg("check").arg(&path).status();
    assert!(check().unwrap().success());
    let info = run(Command::new(installed("command").join("bin/shm-alloc"))
        .args(["info", "--prometheus"])
        .arg(&path));
    let capacity = info.lines().find(|line| line.starts_with("shm_alloc_capacity_bytes")).unwrap();
    assert!(capacity.rsplit(' ').next().unwrap().parse::<u64>().unwrap() > 40 << 20, "{capacity}");
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    file.set_len(file.metadata().unwrap().len() - (1 << 16)).unwrap();
    assert!(!check().unwrap().success());
}

#[test]
fn a_region_in_a_file_works_under_valgrind() {
    if !installs_release() {
        return skip("Memcheck misjudges a branch of the dev build; set SHM_TEST_RELEASE");
    }
    if !has_tool("valgrind") {
        return;
    }
    let (list, folder) = (build("list"), memory_scratch());
    for (action, length) in [("append", "100\n"), ("append", "200\n"), ("verify", "200\n")] {
        let mut valgrind = Command::new("valgrind");
        valgrind.args(["-q", "--error-exitcode=9"]).arg(list.path()).args([action, "list"]);
        assert_eq!(run(valgrind.current_dir(&folder)), length);
    }
}

#[test]
fn threads_and_processes_share_a_region() {
    play(&["crowd", "fork_while_attaching"]);
}

#[test]
fn a_list_outlives_its_runs_and_their_kills() {
    let (list, folder) = (build("list"), scratch());
    let path = folder.path().join("list");
    let length = |action: &str| run(list.command().arg(action).arg(&path)).trim().parse::<u64>().unwrap();
    let mut known = length("append");
    for round in 0..10 {
        let mut victim = list.command().arg("change").arg(&path).stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(victim.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        std::thread::sleep(Duration::from_millis(5 + round));
        victim.kill().unwrap();
        assert_eq!(victim.wait().unwrap().signal(), Some(libc::SIGKILL));
        let survived = length("verify");
        assert!(survived >= known);
        known = length("append");
        assert_eq!(known, survived + 100);
    }
    assert!(known > 1100, "no killed run changed anything");

    let command = || Command::new(installed("command").join("bin/shm-alloc"));
    run(command().arg("check").arg(&path));
    assert!(run(command().arg("info").arg(&path)).contains("  mmalloc"));
}

#[test]
fn the_command_leaves_growing_to_a_region_and_says_what_it_does_not_show() {
    let (list, folder) = (build("list"), memory_scratch());
    let command = |arguments: &[&str]| {
        let mut command = Command::new(installed("command").join("bin/shm-alloc"));
        let output = command.args(arguments).current_dir(&folder).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    run(list.command().args(["append", "list"]).current_dir(&folder));
    let (has_grown, complaint) = command(&["grow", "list", "64M"]);
    assert!(!has_grown && complaint.contains("mmalloc"), "{complaint}");
    assert_eq!(run(list.command().args(["verify", "list"]).current_dir(&folder)), "100\n");

    assert_eq!(command(&["blocks", "list"]), (true, String::new()));
    let path = folder.path().join("list");
    let end = Options::new().read_only(true).open(&path).unwrap().mapping().len() as u64;
    Options::new()
        .size(4 << 20)
        .file_position(end.next_multiple_of(Options::FILE_STRIDE))
        .open(&path)
        .unwrap();
    for subcommand in ["blocks", "map"] {
        assert!(command(&[subcommand, "list"]).1.contains("only the first of the file's 2 heaps"));
    }
}

#[test]
fn regions_from_separate_runs_open_together_in_every_address_layout() {
    let (list, folder) = (build("list"), memory_scratch());
    let names: Vec<String> = (0..40).map(|number| number.to_string()).collect();
    for name in &names {
        run(list.command().args(["append", name]).current_dir(folder.path()));
        // Inode numbers that are far apart leave it to the neighbours to keep addresses distinct.
        for spare in 0..126 {
            std::fs::write(folder.path().join(format!("{name}-{spare}")), "").unwrap();
        }
    }
    for start in ["exec", "ulimit -s $(ulimit -Hs); exec"].repeat(3) {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{start} \"$@\""), "sh"]).arg(list.path()).arg("verify").args(&names);
        assert_eq!(run(shell.current_dir(folder.path())), "100\n".repeat(names.len()));
    }
}

#[test]
fn a_heap_that_is_no_region_is_refused_and_left_alone() {
    let folder = scratch();
    let path = folder.path().join("heap");
    drop(Options::new().size(1 << 20).open(&path).unwrap());
    let before = std::fs::read(&path).unwrap();
    let output = build("list").command().arg("verify").arg(&path).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains(&format!("not md (errno {})", libc::EINVAL)));
    assert!(std::fs::read(&path).unwrap() == before);
}

/// `tests/fixtures/README.md`, at the workspace's root, says how the fixtures were made.
#[test]
fn regions_of_released_versions_attach_whole() {
    if !cfg!(target_arch = "x86_64") {
        return skip("the fixtures belong at addresses of x86-64");
    }
    let program = build("fixture");
    for kind in ["plain", "guarded"] {
        for fixture in fixtures("compat/mmalloc/tests/fixtures", &format!("{kind}.tar.gz")) {
            // `mmalloc_attach` takes a descriptor. Tools such as `shm-alloc recover` open the path.
            for opened_by_path_first in [false, true] {
                let folder = scratch();
                let path = folder.path().join(kind);
                run(Command::new("tar").arg("-xzf").arg(&fixture).current_dir(&folder));
                if opened_by_path_first {
                    Options::new().creation(Creation::OpenExisting).open(&path).unwrap().check().unwrap();
                }
                run(program.command().args(["verify", kind]).arg(&path).env_remove("MALLOC_TRACE"));
                Options::new().read_only(true).open(&path).unwrap().check().unwrap();
            }
        }
    }
}
