//! The installed libraries, used by C programs and preloaded into programs of the system.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use test_support::{Program, Rng, has_tool, installed, memory_scratch, run, scratch, skip};

const REGIONS: &[&str] = &["vmalloc"];
const BOTH: &[&str] = &["vmalloc_malloc", "vmalloc"];

fn build(name: &str, packages: &[&str], flags: &[&str]) -> Program {
    Program::build(format!("compat/vmalloc/tests/c/{name}"), packages, flags)
}

fn library() -> PathBuf {
    installed("vmalloc_malloc").join("lib/libvmalloc_malloc.so")
}

fn preloaded<'a>(command: &'a mut Command, options: &str) -> &'a mut Command {
    command.env_remove("LD_LIBRARY_PATH").env("LD_PRELOAD", library()).env("VMALLOC_OPTIONS", options)
}

fn texts(output: &Output) -> [String; 2] {
    [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned())
}

#[test]
fn regions_disciplines_and_reports() {
    let program = build("regions.c", REGIONS, &["-DVMFL"]);
    for case in ["disciplines", "methods", "reports", "threads", "tight", "shared_later", "exhausted"] {
        run(program.command().arg(case));
    }
}

#[test]
fn the_header_suits_every_dialect() {
    for flags in [["-std=c89", "-DVMFL"], ["-std=c99", "-static"]] {
        run(&mut build("dialects.c", REGIONS, &[flags[0], flags[1], "-pedantic"]).command());
    }
}

#[test]
fn the_header_suits_old_cpp() {
    run(&mut build("dialects.cpp", REGIONS, &["-std=c++98", "-pedantic", "-DVMFL"]).command());
}

#[test]
fn separate_processes_share_regions_and_survive_kills() {
    let program = build("shared.c", REGIONS, &[]);
    for (case, project) in [("mapped", "-1"), ("mapped", "7"), ("rebuilt", "-1")] {
        let folder = memory_scratch();
        run(program.command().arg(case).arg(folder.path().join("region")).arg(project));
    }
}

/// A fixture is the file that `write_fixture` in `shared.c` makes, and is never rewritten.
#[test]
fn released_formats_open_and_later_ones_are_refused() {
    let (program, folder) = (build("shared.c", REGIONS, &[]), memory_scratch());
    let path = folder.path().join("region");
    for project in ["-1", "7"] {
        run(program.command().arg("later_version").arg(&path).arg(project));
    }
    if !cfg!(target_arch = "x86_64") {
        return skip("the fixture belongs at an address of x86-64");
    }
    let fixture = test_support::root().join("compat/vmalloc/tests/fixtures/format-1.region.gz");
    run(Command::new("gzip").arg("-dc").arg(fixture).stdout(fs::File::create(&path).unwrap()));
    run(program.command().arg("read_fixture").arg(&path).arg("-1"));
}

#[test]
fn the_malloc_family_keeps_its_contract_in_every_method() {
    let program = build("family.c", BOTH, &["-DVMFL"]);
    for options in
        ["", "method=best", "method=debug,abort", "method=Vmprofile", "method=last", "break", "keep"]
    {
        run(program.command().arg("contract").env("VMALLOC_OPTIONS", options));
    }
    run(program.command().arg("peak"));
    run(Command::new("sh").args(["-c", "ulimit -v 262144 && exec \"$0\" limited"]).arg(program.path()));
    for user in ["", "nobody"] {
        let script = format!("ulimit -v 1048576 && exec \"$0\" locked {user}");
        run(Command::new("sh").args(["-c", &script]).arg(program.path()));
    }
    let folder = scratch();
    run(program.command().arg("forked").current_dir(&folder).env("VMALLOC_OPTIONS", "trace=%p"));
    let sizes = fs::read_dir(&folder).unwrap().map(|file| file.unwrap().metadata().unwrap().len());
    assert_eq!(sizes.filter(|&len| len > 0).count(), 2, "a child has a trace of its own");
    let [site, report] =
        texts(&program.command().arg("sited").env("VMALLOC_OPTIONS", "method=debug").output().unwrap());
    assert!(report.ends_with(&format!("bad byte at=5:{site}")), "{report}");
}

#[test]
fn memory_follows_use() {
    let program = build("family.c", BOTH, &[]);
    for case in ["buffers", "odd_sizes"] {
        run(program.command().arg(case));
    }
    run(program.command().arg("purged").env("SHM_PURGE_DELAY", "20"));
    let output = program.command().arg("forked").env("SHM_PURGE_DELAY", "soon").output().unwrap();
    assert!(output.status.success() && texts(&output)[1].starts_with("vmalloc: invalid SHM_PURGE_DELAY"));
}

#[test]
fn there_is_one_set_of_regions_however_the_libraries_come() {
    run(build("family.c", &["vmalloc", "vmalloc_malloc"], &[]).command().arg("one_set_of_regions"));
    run(build("family.c", &["vmalloc_malloc"], &["-static"]).command().arg("one_set_of_regions"));
    let unused =
        ["cfree", "setregmax", "pvalloc", "malloc_trim"].map(|name| format!("-Wl,--defsym={name}=main"));
    let unlinked = build("family.c", REGIONS, &unused.each_ref().map(String::as_str));
    run(preloaded(&mut unlinked.command(), "").arg("one_set_of_regions"));
}

#[test]
fn vmfl_leaves_the_linker_a_reason_to_take_the_replacement() {
    let program = build("faulty.c", BOTH, &["-DVMFL", "-include", "vmalloc.h", "-static"]);
    let output = program.command().arg("faults").env("VMALLOC_OPTIONS", "method=debug").output().unwrap();
    assert!(texts(&output)[1].contains("bad byte at=10:allocated at="), "{output:?}");
}

#[test]
fn a_plugin_allocates_with_the_malloc_of_its_host() {
    let plugin = build("plugin.c", BOTH, &["-DPLUGIN", "-DVMFL", "-shared", "-fPIC"]);
    run(build("plugin.c", &[], &["-ldl"]).command().arg(plugin.path()));
}

#[test]
fn options_find_the_faults_of_an_unmodified_program() {
    let (program, folder) = (build("faulty.c", &[], &[]), scratch());
    let launch = |options: &str, arguments: &[&str]| {
        preloaded(&mut program.command(), options).args(arguments).current_dir(&folder).output().unwrap()
    };
    let [block, report] = texts(&launch("method=debug", &["faults"]));
    let lines: Vec<&str> = report.lines().collect();
    assert_eq!(lines.len(), 2, "{report}");
    assert!(
        lines[0].starts_with("corrupted data:") && lines[0].ends_with(&format!("={block}:bad byte at=10:"))
    );
    assert!(lines[1].starts_with("free error:") && lines[1].ends_with(&format!("={block}:already freed:")));
    assert_eq!(launch("abort period=1", &["faults"]).status.signal(), Some(libc::SIGABRT));
    assert!(launch("abort,noabort,start=2", &["faults"]).status.success());
    assert_eq!(texts(&launch("method=debug,check", &[]))[1], "");
    assert!(texts(&launch("warn=&1", &["faults"]))[0].contains("already freed"));

    let [_, warnings] = texts(&launch(" nofree,,colour=red mmap period=x", &[]));
    assert!(
        warnings.lines().eq(["unknown option: colour=red", "bad value: period=x"]
            .map(|it| format!("vmalloc: VMALLOC_OPTIONS: {it}")))
    );
    let [block, trace] = texts(&launch("trace=/dev/fd/2", &[]));
    assert!(
        trace.contains(&format!("0:{block}:10:0:")) && trace.contains(&format!("\n{block}:0:10:0:")),
        "{trace}"
    );

    let mut child = preloaded(&mut program.command(), "profile=usage.%p")
        .current_dir(&folder)
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    child.wait().unwrap();
    let usage = fs::read_to_string(folder.path().join(format!("usage.{}", child.id()))).unwrap();
    // musl's loader makes a block of its own.
    let made = if cfg!(target_env = "musl") { 3 } else { 2 };
    assert!(usage.starts_with(&format!("ALLOCATION USAGE SUMMARY:n_alloc={made}:n_free=1:")), "{usage}");
}

#[test]
fn a_privileged_program_ignores_the_options() {
    let program = build("faulty.c", BOTH, &[]);
    let warns = || !program.command().env("VMALLOC_OPTIONS", "colour").output().unwrap().stderr.is_empty();
    assert!(warns());
    let is_honoured = !run(Command::new("findmnt").args(["-no", "OPTIONS", "-T"]).arg(program.path()))
        .contains("nosuid")
        && !fs::read_to_string("/proc/self/status").unwrap().contains("NoNewPrivs:\t1");
    if !is_honoured || std::os::unix::fs::chown(program.path(), None, Some(65534)).is_err() {
        return skip("a set-group-ID program cannot be made here");
    }
    fs::set_permissions(program.path(), fs::Permissions::from_mode(0o2755)).unwrap();
    assert!(!warns());
}

#[test]
fn programs_of_the_system_give_the_same_output() {
    let (folder, mut rng) = (scratch(), Rng::with_seed(9));
    let numbers: String = (0..200_000).map(|_| format!("{}\n", rng.u64(..))).collect();
    fs::write(folder.path().join("numbers"), numbers).unwrap();
    fs::copy(test_support::root().join("compat/vmalloc/tests/c/faulty.c"), folder.path().join("input.c"))
        .unwrap();
    let python = "import json, os, threading\n\
        def work(): json.loads(json.dumps([{str(i): 'x' * (i % 900)} for i in range(5000)]))\n\
        threads = [threading.Thread(target=work) for _ in range(4)]\n\
        for thread in threads: thread.start()\n\
        pid = os.fork()\n\
        if pid == 0: work(); os._exit(7)\n\
        print(os.waitpid(pid, 0)[1], len(sorted(open('numbers'))))";
    let git = "rm -rf .git; git init -q; git add numbers input.c; tree=$(git write-tree); git grep --threads=4 -c 77 $tree; \
        echo $tree | git pack-objects -q --revs --threads=4 --stdout | git index-pack --stdin";
    let scripts = [
        ("sort", "sort --parallel=4 numbers"),
        ("gcc", "gcc -O2 -S -o - input.c"),
        ("git", git),
        ("python3", "python3 -c \"$0\""),
    ];
    for (tool, script) in scripts {
        if !has_tool(tool) {
            continue;
        }
        let command = || {
            let mut shell = Command::new("sh");
            shell
                .args(["-ec", script, python])
                .current_dir(&folder)
                .env_remove("GIT_DIR")
                .env_remove("GIT_INDEX_FILE");
            shell
        };
        let expected = run(&mut command());
        for options in ["", "method=debug,abort"] {
            let output = preloaded(&mut command(), options).output().unwrap();
            let [out, err] = texts(&output);
            assert!(
                output.status.success() && out == expected && !err.contains("LD_PRELOAD"),
                "{tool} {options}: {err}"
            );
        }
    }
}
