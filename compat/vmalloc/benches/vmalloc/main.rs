//! Programs on glibc's `malloc`, on mimalloc and on `libvmalloc_malloc.so`, and `Vmbest` against its
//! number of free blocks. Words after `--` pick the programs whose names hold them.

use std::ffi::OsStr;
use std::fs;
use std::process::{Command, Stdio};

use test_support::{Program, Rng, installed, root, run, scratch};

const ROUNDS: usize = 5;

/// The loader finds it by this name. Debian has it in `libmimalloc2.0`.
const MIMALLOC: &str = "libmimalloc.so.2";

const SQL: &str = "create table t(id integer primary key, name text, score real);
    with recursive n(i) as (select 1 union all select i + 1 from n where i < 1000000)
    insert into t select i, printf('%x-%d', i * 2654435761 % 4294967296, i), i * 0.5 from n;
    create index by_name on t(name); select count(*) from t where name > '8';";

/// The processor seconds of a command and its children, and the peak MiB of the largest.
#[expect(clippy::zombie_processes, reason = "wait4 reaps it")]
fn measure(command: &mut Command) -> [f64; 2] {
    let child = command.stdout(Stdio::null()).spawn().unwrap();
    // SAFETY: all zeros is a valid `rusage`, which the kernel fills in.
    let usage = unsafe {
        let (mut status, mut usage): (i32, libc::rusage) = std::mem::zeroed();
        libc::wait4(child.id() as i32, &raw mut status, 0, &raw mut usage);
        assert_eq!(status, 0, "{command:?}");
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    [seconds(usage.ru_utime) + seconds(usage.ru_stime), usage.ru_maxrss as f64 / 1024.0]
}

fn main() {
    let library = installed("vmalloc_malloc").join("lib/libvmalloc_malloc.so");
    let loops = Program::build("compat/vmalloc/benches/vmalloc/loops.c", &["vmalloc"], &["-O2"]);
    let (folder, mut rng) = (scratch(), Rng::with_seed(1));
    // In parts, because a child's peak starts at this process's.
    for part in 0..100 {
        let numbers: String = (0..10_000).map(|_| format!("{}\n", rng.u64(..))).collect();
        fs::write(folder.path().join(format!("part{part}")), numbers).unwrap();
    }
    let python = "import json; json.loads(json.dumps([{str(i): 'x' * (i % 900)} for i in range(100000)]))";
    let scripts = [
        ("malloc and free, 1 thread", "\"$LOOPS\" 1"),
        ("malloc and free, 4 threads", "\"$LOOPS\" 4"),
        ("calloc of 5-25 MiB", "\"$LOOPS\" buffers"),
        ("sqlite3", "sqlite3 :memory: \"$SQL\""),
        ("sort", "cat part* >all; sort --parallel=4 all"),
        ("gcc", "gcc -O2 -S -o - -I\"$SOURCE/include\" \"$SOURCE/tests/c/regions.c\""),
        (
            "git",
            "rm -rf .git; git init -q; git add part1*; git write-tree | git pack-objects -q --revs --stdout",
        ),
        ("python3", "PYTHONMALLOC=malloc python3 -c \"$0\""),
    ];
    let complaints = Command::new("true").env("LD_PRELOAD", MIMALLOC).output().unwrap().stderr;
    assert!(complaints.is_empty(), "{MIMALLOC} is not installed");
    let preloads = [OsStr::new(""), OsStr::new(MIMALLOC), library.as_os_str()];
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("| program | glibc, s | mimalloc, s | ours, s | glibc, MiB | mimalloc, MiB | ours, MiB |");
    println!("|---|---|---|---|---|---|---|");
    for (name, script) in scripts {
        if !wanted.is_empty() && !wanted.iter().any(|word| name.contains(word)) {
            continue;
        }
        let (mut times, mut peaks) = ([f64::MAX; 3], [f64::MAX; 3]);
        for turn in (0..3).cycle().take(3 * ROUNDS) {
            let mut shell = Command::new("sh");
            shell.args(["-ec", script, python]).current_dir(&folder).env_remove("VMALLOC_OPTIONS");
            shell.env("LOOPS", loops.path()).env("SOURCE", root().join("compat/vmalloc")).env("SQL", SQL);
            let [time, peak] = measure(shell.env("LD_PRELOAD", preloads[turn]));
            (times[turn], peaks[turn]) = (times[turn].min(time), peaks[turn].min(peak));
        }
        let (times, peaks) = (times.map(|time| format!("{time:.2}")), peaks.map(|peak| format!("{peak:.1}")));
        println!("| {name} | {} | {} |", times.join(" | "), peaks.join(" | "));
    }
    println!("\n| free blocks | ns per vmalloc and vmfree |\n|---|---|\n{}", run(&mut loops.command()));
}
