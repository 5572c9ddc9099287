//! Programs with and without `libvmalloc_malloc.so`, and `Vmbest` against its number of free blocks.

use std::fs;
use std::process::{Command, Stdio};

use test_support::{Program, Rng, installed, root, run, scratch};

const ROUNDS: usize = 5;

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
        ("sort", "cat part* >all; sort --parallel=4 all"),
        ("gcc", "gcc -O2 -S -o - -I\"$SOURCE/include\" \"$SOURCE/tests/c/regions.c\""),
        (
            "git",
            "rm -rf .git; git init -q; git add part1*; git write-tree | git pack-objects -q --revs --stdout",
        ),
        ("python3", "PYTHONMALLOC=malloc python3 -c \"$0\""),
    ];
    println!(
        "| program | glibc, s | ours, s | ratio | glibc, MiB | ours, MiB | ratio |\n|---|---|---|---|---|---|---|"
    );
    for (name, script) in scripts {
        let mut best = [[f64::MAX; 2]; 2];
        for turn in 0..2 * ROUNDS {
            let mut shell = Command::new("sh");
            shell.args(["-ec", script, python]).current_dir(&folder).env_remove("VMALLOC_OPTIONS");
            shell.env("LOOPS", loops.path()).env("SOURCE", root().join("compat/vmalloc"));
            let [time, peak] = measure(shell.envs((turn % 2 == 1).then_some(("LD_PRELOAD", &library))));
            best[turn % 2] = [best[turn % 2][0].min(time), best[turn % 2][1].min(peak)];
        }
        let [[time, peak], [our_time, our_peak]] = best;
        let (slower, larger) = (our_time / time, our_peak / peak);
        println!(
            "| {name} | {time:.2} | {our_time:.2} | {slower:.2} | {peak:.1} | {our_peak:.1} | {larger:.2} |"
        );
    }
    println!("\n| free blocks | ns per vmalloc and vmfree |\n|---|---|\n{}", run(&mut loops.command()));
}
