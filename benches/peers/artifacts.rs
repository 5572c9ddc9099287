//! What is built or recorded on the spot and kept under `target/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const TARGET_TMP: &str = env!("CARGO_TARGET_TMPDIR");

/// Parses and prints parts of the standard library, keeping some of the trees alive.
const PYTHON_JOB: &str = "\
import argparse, ast, dataclasses, inspect, json, typing
trees = [ast.parse(inspect.getsource(m)) for m in (argparse, dataclasses, typing)]
json.loads(json.dumps([ast.unparse(tree).split() for tree in trees]))
";

/// Runs a command and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| format!("{program}: {error}"))?;
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        let cause = errors.lines().find(|line| line.contains("error"));
        return Err(format!("{program} failed: {}", cause.unwrap_or(errors.trim())).into());
    }
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

pub fn scratch(name: &str) -> PathBuf {
    Path::new(TARGET_TMP).join(format!("peers-{name}"))
}

fn source(name: &str) -> PathBuf {
    Path::new(ROOT).join("benches/peers/native").join(name)
}

/// The file `name`, made anew if it is missing or older than one of `inputs`.
fn cached(name: &str, inputs: &[&Path], make: impl FnOnce(&Path) -> Result<String>) -> Result<PathBuf> {
    let path = scratch(name);
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    if inputs.iter().any(|input| modified(input) > modified(&path)) {
        fs::create_dir_all(TARGET_TMP)?;
        let partial = scratch(&format!("{name}.partial"));
        make(&partial)?;
        fs::rename(partial, &path)?;
    }
    Ok(path)
}

/// The file that `make install` installs.
pub fn our_library() -> Result<PathBuf> {
    let target = Path::new(TARGET_TMP).parent().ok_or("there is no build folder")?;
    // A relative path where possible, since make cannot name a target with a space in it.
    let target = target.strip_prefix(ROOT).unwrap_or(target);
    let library = target.join("dist/libshm_alloc.so");
    output(Command::new("make").current_dir(ROOT).arg(&library).env("CARGO_TARGET_DIR", target))?;
    Ok(Path::new(ROOT).join(library))
}

/// Where the compiler finds `name`. The loader would search cargo's folders first, and take our
/// `libmm.so` for the original.
pub fn system_library(name: &str) -> Result<PathBuf> {
    let path = PathBuf::from(output(Command::new("cc").arg(format!("-print-file-name={name}")))?);
    if path.is_absolute() { Ok(path) } else { Err(format!("there is no {name}").into()) }
}

/// Compiles a file of `native/`.
pub fn shared_object(compiler: &str, name: &str) -> Result<PathBuf> {
    const FLAGS: &str = "-O2 -DNDEBUG -Wall -Wextra -Werror -shared -fPIC -pthread \
        -fno-semantic-interposition -Wl,-Bsymbolic -o";
    let source = source(name);
    cached(&format!("{name}.so"), &[&source], |out| {
        output(Command::new(compiler).args(FLAGS.split(' ')).arg(out).arg(&source))
    })
}

/// The allocator of `benches/mallocs` whose functions start with `prefix`, as a shared library.
pub fn private_malloc(prefix: &str) -> Result<PathBuf> {
    let package = Path::new(ROOT).join("benches/mallocs");
    let [manifest, lock] = ["Cargo.toml", "Cargo.lock"].map(|name| package.join(name));
    cached(&format!("{prefix}malloc.so"), &[&manifest, &lock], |out| {
        let target = scratch("mallocs");
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--release", "--locked", "--manifest-path"]).arg(&manifest);
        // With this flag and -Bsymbolic, calls within a library are as direct as they are in ours.
        output(cargo.arg("--target-dir").arg(&target).env("CFLAGS", "-fno-semantic-interposition"))?;
        let flags = format!("-Wl,-u,{prefix}_malloc,-u,{prefix}_free,-Bsymbolic,--gc-sections,--as-needed");
        let mut link = Command::new("c++");
        link.args(["-shared", "-pthread", &flags, "-o"]).arg(out);
        output(link.arg(target.join("release/libmallocs.a")).arg("-latomic"))
    })
}

/// The allocation trace of `cc1` or `python3`.
pub fn trace(program: &str) -> Result<PathBuf> {
    let recorder = shared_object("gcc", "recorder.c")?;
    let input = source("compiler_input.c");
    cached(&format!("{program}.trace"), &[&recorder, &input], |out| {
        let preload = format!("LD_PRELOAD={}", recorder.display());
        let mut command;
        if program == "cc1" {
            // The wrapper applies to cc1 alone, so gcc itself is not recorded.
            command = Command::new("gcc");
            command.args(["-O2", "-g", "-S", "-o-", "-wrapper", &format!("env,{preload}")]);
            command.arg(&input);
        } else {
            // `python3` may be a script that starts the interpreter.
            let locate = ["-c", "import sys; print(sys.executable)"];
            let python = output(Command::new("python3").args(locate))?;
            command = Command::new("env");
            command.args([&preload, "PYTHONMALLOC=malloc", "PYTHONHASHSEED=0"]);
            command.args([&python, "-S", "-c", PYTHON_JOB]);
        }
        output(command.env("ALLOC_TRACE", out))
    })
}
