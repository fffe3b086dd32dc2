//! Tries the seccomp filters that `pcc run` has inherited, which the library itself dares not.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use pcc_system::calls::{borrow, syscall};
use pcc_system::seccomp::{NEEDED, Optional, Trial, filter_count};
use rustix::process::{Resource, Rlimit, setrlimit};

pub enum Verdict {
    /// There are no filters, or there is no telling whether a later process has the same.
    Nothing,
    Bearable(Trial),
    /// They kill for a call that the library cannot do without.
    Unbearable,
}

pub fn try_inherited() -> Verdict {
    let count = filter_count();
    if count == Some(0) {
        return Verdict::Nothing;
    }
    if !survives(NEEDED) {
        return Verdict::Unbearable;
    }
    let kinds = Optional::ALL.into_iter();
    let deadly = kinds.filter(|optional| !survives(optional.calls()));
    count.map_or(Verdict::Nothing, |filters| {
        let deadly = deadly.fold(0, |bits, optional| bits | optional.bit());
        Verdict::Bearable(Trial { filters, deadly })
    })
}

/// Makes the calls in a child, with arguments that fail.
#[allow(unsafe_code)]
fn survives(calls: &'static [i64]) -> bool {
    // At this size the kernel writes no core, and starts no handler for one.
    const NO_CORE: Rlimit = Rlimit {
        current: Some(1),
        maximum: Some(1),
    };
    let mut command = Command::new("/");
    // SAFETY: the child only makes system calls, none of which takes -1 for a pointer or a
    // descriptor, and it ends before `exec`.
    unsafe {
        command.stdout(Stdio::piped()).pre_exec(move || {
            let _ = setrlimit(Resource::Core, NO_CORE);
            for &call in calls.iter().filter(|&&call| call != libc::SYS_exit) {
                let _ = syscall(call, [usize::MAX; 6]);
            }
            let _ = rustix::io::write(borrow(1), b".");
            loop {
                let _ = syscall(libc::SYS_exit_group, [0; 6]);
            }
        });
    }
    let Ok(mut child) = command.spawn() else {
        return false;
    };
    // Its status is lost where SIGCHLD is ignored.
    let sign_of_life = child.stdout.take().map(|mut out| out.read_exact(&mut [0]));
    let _ = child.wait();
    matches!(sign_of_life, Some(Ok(())))
}
