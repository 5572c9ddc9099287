//! Writes the typed functions that `src/api/typed.rs` includes.

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let folder = std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets it"));
    std::fs::write(folder.join("typed.rs"), shmem_table::exports())
}
