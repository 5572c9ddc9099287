//! Namespaces, mounts, filters and other users. Each changes only the calling process and its children,
//! and says that the test is skipped if it may not.

use std::ffi::CString;
use std::io::Error;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use test_support::{Child, scratch, skip};

fn allowed(result: i32, action: &str) -> bool {
    if result != 0 {
        skip(&format!("cannot {action}: {}", Error::last_os_error()));
    }
    result == 0
}

pub fn mount(kind: &str, at: &Path, options: &str) -> bool {
    let [name, at, options] = [kind.as_bytes(), at.as_os_str().as_bytes(), options.as_bytes()]
        .map(|text| CString::new(text).unwrap());
    // SAFETY: all four are C strings.
    let result =
        unsafe { libc::mount(name.as_ptr(), at.as_ptr(), name.as_ptr(), 0, options.as_ptr().cast()) };
    allowed(result, &format!("mount {kind}"))
}

/// Runs `test` in a mount namespace of its own, with a folder that is a tmpfs of 16 MiB.
pub fn on_small_tmpfs(test: impl FnOnce(&Path)) {
    let folder = scratch();
    Child::isolated(|| {
        let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
        // SAFETY: the path is a C string, and a change of propagation takes no other argument.
        let apart = unsafe {
            allowed(libc::unshare(libc::CLONE_NEWNS), "make a mount namespace")
                && allowed(
                    libc::mount(none, c"/".as_ptr(), none, private, none.cast()),
                    "make mounts private",
                )
        };
        if apart && mount("tmpfs", folder.path(), "size=16m") {
            test(folder.path());
        }
    });
}

/// Makes the caller's next child the first process of a new pid namespace.
pub fn enter_pid_namespace() -> bool {
    // SAFETY: it takes no pointer.
    allowed(unsafe { libc::unshare(libc::CLONE_NEWPID) }, "make a pid namespace")
}

/// Whether a child gets through `attempt`.
pub fn child_can(attempt: impl FnOnce() -> bool) -> bool {
    // SAFETY: ends only the child.
    Child::fork(|| unsafe { libc::_exit((!attempt()).into()) }).wait().success()
}

pub fn become_user(id: u32) -> bool {
    // SAFETY: an empty list of groups needs no pointer. Changing user clears the signal that ties
    // a child to its test, so it is set again.
    let result = unsafe {
        libc::setgroups(0, std::ptr::null())
            | libc::setgid(id)
            | libc::setuid(id)
            | libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)
    };
    allowed(result, "become another user")
}

/// Makes the system call `number` fail with `errno`, as sandboxes and older kernels do.
pub fn deny(number: libc::c_long, errno: i32) -> bool {
    filter(&[
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, number as u32, 1),
        (libc::BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        (libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ])
}

/// Installs a seccomp filter. Each step is an operation, its operand, and how far to jump if it is false.
pub fn filter(steps: &[(u32, u32, u8)]) -> bool {
    let mut steps: Vec<_> =
        steps.iter().map(|&(code, k, jf)| libc::sock_filter { code: code as u16, jt: 0, jf, k }).collect();
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the program is valid during the call.
    let result = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
            | libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program)
    };
    allowed(result, "filter system calls")
}
