//! Child processes, among them those that PEs leave behind.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{fs, mem};

use libc::pid_t;

/// Makes this process the parent of any descendant that loses its own.
pub fn adopt() {
    // SAFETY: it follows no pointer.
    unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1 as libc::c_ulong) };
}

/// Collects a child that has ended: `pid`, or any for -1.
pub fn reap(pid: pid_t, flags: c_int) -> Option<(pid_t, ExitStatus)> {
    let mut status = 0;
    // SAFETY: `status` is writable.
    let pid = unsafe { libc::waitpid(pid, &raw mut status, flags) };
    (pid > 0).then(|| (pid, ExitStatus::from_raw(status)))
}

/// Signals a child that has not been reaped, so that its id cannot be another's.
pub fn signal(child: pid_t, signal: c_int) -> bool {
    // SAFETY: it follows no pointer.
    unsafe { libc::kill(child, signal) == 0 }
}

/// Whether the selection holds a child, running or not yet reaped.
fn has_child(kind: libc::idtype_t, id: pid_t) -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`.
    unsafe { libc::waitid(kind, id as libc::id_t, &mut mem::zeroed(), flags) == 0 }
}

/// Kills and reaps all children, and then those that this makes orphans, until none is left.
pub fn kill_all() {
    while has_child(libc::P_ALL, 0) {
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let killed: Vec<pid_t> = processes
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(|&pid| has_child(libc::P_PID, pid) && signal(pid, libc::SIGKILL))
            .collect();
        if killed.is_empty() {
            return;
        }
        killed.into_iter().for_each(|pid| _ = reap(pid, 0));
    }
}
