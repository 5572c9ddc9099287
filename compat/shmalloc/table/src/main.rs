//! Prints `shmem.h`.

fn main() {
    print!("{}", shmem_table::header());
}
