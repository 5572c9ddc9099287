//! One program on Debian's libmm and on ours, in turns. Prints the best of ten runs of each.

#[path = "../tests/mm/original.rs"]
mod original;

use test_support::{run, scratch};

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let client = original::Client::build("compat/mm/benches/workloads.c").expect("libmm-dev is installed");
    let folder = scratch();
    println!("| Workload | Processes | Debian, ns | Ours, ns | Times faster |\n|---|---|---|---|---|");
    for workload in ["pair", "churn"] {
        for processes in ["1", "2", "8"] {
            let mut best = [f64::INFINITY; 2];
            for _ in 0..10 {
                for (best, mut command) in best.iter_mut().zip([client.on_original(), client.on_ours()]) {
                    let output = run(command.args([workload, processes]).arg(folder.path().join("pool")));
                    *best = best.min(output.trim().parse().unwrap());
                }
            }
            let [theirs, ours] = best;
            println!("| {workload} | {processes} | {theirs:.0} | {ours:.1} | {:.0} |", theirs / ours);
        }
    }
}
