//! Terminals, pipes, help and completions.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};

use crate::rig::*;

const ROWS: u16 = 24;

/// The two ends of a terminal of 80 columns.
fn terminal() -> (File, File) {
    let (mut master, mut slave) = (0, 0);
    let size = libc::winsize { ws_row: ROWS, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the pointers are valid or may be null, and the two new descriptors have no other owner.
    unsafe {
        assert_eq!(libc::openpty(&raw mut master, &raw mut slave, null_mut(), null(), &raw const size), 0);
        (File::from_raw_fd(master), File::from_raw_fd(slave))
    }
}

/// What the command writes to a terminal.
fn on_terminal(mut command: Command) -> String {
    let (mut master, slave) = terminal();
    let mut child = command.env("TERM", "xterm").stdout(slave).spawn().unwrap();
    drop(command);
    let mut text = Vec::new();
    // A terminal ends with an error once its last writer has gone.
    let _ = master.read_to_end(&mut text);
    assert!(child.wait().unwrap().success());
    String::from_utf8(text).unwrap()
}

#[test]
fn colour_is_for_terminals_that_want_it() {
    scene(|| {
        let _user = owner(9);
        for words in ["info", "map", "watch -c 1"] {
            let mut plain = command(words);
            plain.env("NO_COLOR", "1");
            assert_has(&on_terminal(command(words)), &["\x1b[38;5;", "\x1b[0m"]);
            assert!(!on_terminal(plain).contains("\x1b[0m"), "{words}");
            assert!(!succeed(words).contains('\x1b'), "{words}");
        }
    });
}

#[test]
fn watch_fits_a_crowded_heap_in_the_window() {
    scene(|| {
        let (heap, _users) = (open(), [owner(1), owner(2), owner(3)]);
        for order in 4..22 {
            heap.set_root(format!("root {order}"), heap.allocate(1 << order).unwrap()).unwrap();
        }
        let text = on_terminal(command("watch -c 2 -n 0.01"));
        let frames: Vec<&str> = text.split("\x1b[H").skip(1).collect();
        assert_eq!(frames.len(), 2);
        for frame in frames {
            assert!(frame.matches('\n').count() < ROWS.into(), "{frame}");
            assert_has(frame, &["fragmentation", "not shown", "a cell is"]);
        }
    });
}

#[test]
fn q_or_a_signal_ends_watch_and_leaves_the_terminal_as_it_was() {
    scene(|| {
        let _heap = open();
        for is_typed in [true, false] {
            let (mut master, slave) = terminal();
            let modes = || rustix::termios::tcgetattr(&slave).unwrap().local_modes;
            let before = modes();
            let mut watch = command("watch -n 100 -c 2");
            let mut child = watch.stdin(slave.try_clone().unwrap()).stdout(Stdio::null()).spawn().unwrap();
            while modes() == before {
                assert_eq!(child.try_wait().unwrap(), None);
                std::thread::sleep(Duration::from_millis(1));
            }
            let start = Instant::now();
            match is_typed {
                true => master.write_all(b"xq").unwrap(),
                // SAFETY: the id is still the child's.
                false => _ = unsafe { libc::kill(child.id() as i32, libc::SIGTERM) },
            }
            assert_eq!((child.wait().unwrap().success(), modes()), (is_typed, before));
            assert!(start.elapsed() < Duration::from_secs(90), "it has sat out the pause");
        }
    });
}

#[test]
fn watch_sees_changes_and_ends_with_its_reader() {
    scene(|| {
        let heap = open();
        let mut watch =
            command("watch -n 0.01").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap).take(50_000);
        assert!(lines.any(|line| line.ends_with("in 0 blocks")));
        heap.allocate(64).unwrap();
        assert!(lines.any(|line| line.ends_with("in 1 block")));
        drop(lines);
        assert_eq!(watch.wait_with_output().unwrap().stderr, b"");
    });
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_disk_is_not() {
    scene(|| {
        succeed("create");
        for words in
            ["info", "info --json", "map", "map --svg -", "check", "trim", "completions zsh", "manual"]
        {
            let (_, writer) = std::io::pipe().unwrap();
            assert_eq!(command(words).stdout(writer).output().unwrap().stderr, b"", "{words}");
            let full = File::options().write(true).open("/dev/full").unwrap();
            fail(command(words).stdout(full), 2, "cannot write the output");
        }
        assert_eq!(info()["dead_processes"], 0);
    });
}

#[test]
fn every_subcommand_has_examples_completions_and_a_manual() {
    scene(|| {
        let [manual, bash, zsh, fish] =
            ["manual", "completions bash", "completions zsh", "completions fish"].map(succeed);
        for name in ["create", "info", "map", "watch", "check", "recover", "trim", "rm"] {
            assert_has(&succeed(&format!("{name} --help")), &[&format!("Examples:\n  shm-alloc {name} ")]);
            assert_has(&manual, &[&format!(".SS {name}\n")]);
            [&bash, &zsh, &fish].into_iter().for_each(|script| assert_has(script, &[name]));
        }
    });
}

#[test]
fn a_wrong_command_line_is_one_line() {
    scene(|| {
        fail(&mut command("info --jsn"), 2, "'--json'");
        fail(&mut command("watch -n 0"), 2, "--interval");
        fail(&mut command("map --svg"), 2, "--svg");
        fail(&mut command("inf"), 2, "'info'");
    });
}
