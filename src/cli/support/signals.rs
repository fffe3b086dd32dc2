//! Signals, taken one at a time from a descriptor and never by a handler.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{mem, ptr};

use libc::{SIG_BLOCK, SIG_DFL, SIG_IGN, SIG_SETMASK, SIG_UNBLOCK, c_int, sigset_t};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

fn set_of(signals: impl IntoIterator<Item = c_int>) -> sigset_t {
    // SAFETY: zeroes are the empty set, and `sigaddset` refuses a number that is no signal.
    unsafe {
        let mut set = mem::zeroed();
        for signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        set
    }
}

/// Returns the mask as it was.
fn change_mask(how: c_int, set: &sigset_t) -> sigset_t {
    let mut before = set_of([]);
    // SAFETY: both sets are valid.
    unsafe { libc::pthread_sigmask(how, set, &mut before) };
    before
}

/// Returns whether the signal was ignored before.
fn set_ignored(signal: c_int, ignored: bool) -> bool {
    // SAFETY: neither action runs code of ours.
    unsafe { libc::signal(signal, if ignored { SIG_IGN } else { SIG_DFL }) == SIG_IGN }
}

/// As SIGHUP is under `nohup`.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: the call only asks, and zeroes are a valid `sigaction`.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction == SIG_IGN
    }
}

pub fn all() -> impl Iterator<Item = c_int> {
    1..=libc::SIGRTMAX()
}

/// Keeps signals waiting until it is dropped.
pub struct Blocked {
    before: sigset_t,
}

impl Blocked {
    pub fn new(signals: impl IntoIterator<Item = c_int>) -> Self {
        Self {
            before: change_mask(SIG_BLOCK, &set_of(signals)),
        }
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        change_mask(SIG_SETMASK, &self.before);
    }
}

pub struct Arrival {
    pub signal: c_int,
    /// `None` if the kernel sent it, as it does for a key on a terminal.
    pub sender: Option<u32>,
}

/// Blocks some signals, and hands them out as they arrive.
pub struct Inbox {
    descriptor: File,
    blocked: Blocked,
}

impl Inbox {
    pub fn new(signals: &[c_int]) -> io::Result<Self> {
        let blocked = Blocked::new(signals.iter().copied());
        // SAFETY: the set is valid, and nobody else owns the new descriptor.
        let descriptor = unsafe {
            match libc::signalfd(-1, &set_of(signals.iter().copied()), libc::SFD_CLOEXEC) {
                -1 => return Err(io::Error::last_os_error()),
                number => File::from_raw_fd(number),
            }
        };
        Ok(Self {
            descriptor,
            blocked,
        })
    }

    pub fn next(&mut self) -> io::Result<Arrival> {
        let mut bytes = [0; size_of::<libc::signalfd_siginfo>()];
        self.descriptor.read_exact(&mut bytes)?;
        // SAFETY: the record consists of integers.
        let info: libc::signalfd_siginfo = unsafe { mem::transmute(bytes) };
        Ok(Arrival {
            signal: info.ssi_signo as c_int,
            sender: (info.ssi_code <= 0).then_some(info.ssi_pid),
        })
    }

    /// `None` if no signal came in that time.
    pub fn next_within(&mut self, patience: Duration) -> io::Result<Option<Arrival>> {
        let mut waiting = [PollFd::new(&self.descriptor, PollFlags::IN)];
        match poll(&mut waiting, patience.try_into().ok().as_ref()) {
            Ok(0) | Err(Errno::INTR) => Ok(None),
            Ok(_) => self.next().map(Some),
            Err(error) => Err(error.into()),
        }
    }

    /// Prepares a child that is to stand in for this process: it gets the signal mask that we were
    /// given, and dies if we are killed.
    pub fn adopt(&self, command: &mut Command) {
        let mask = self.blocked.before;
        // While SIGCHLD is ignored there is no exit status to wait for.
        let ignores_children = set_ignored(libc::SIGCHLD, false);
        let prepare = move || {
            set_ignored(libc::SIGCHLD, ignores_children);
            change_mask(SIG_SETMASK, &mask);
            let kill = Some(rustix::process::Signal::KILL);
            Ok(rustix::process::set_parent_process_death_signal(kill)?)
        };
        // SAFETY: the closure makes only system calls.
        unsafe { command.pre_exec(prepare) };
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// A session that began outside this PID namespace has the number 0, which rustix's `Pid` cannot hold.
pub fn leads_session() -> bool {
    // SAFETY: both calls only ask.
    unsafe { libc::getsid(0) == libc::getpid() }
}

pub fn send(pid: u32, signal: c_int) {
    // SAFETY: takes only numbers.
    unsafe { libc::kill(pid as libc::pid_t, signal) };
}

/// Takes a signal's default action, even if the signal is blocked. Returns after a stop.
pub fn suffer(signal: c_int) {
    set_ignored(signal, false);
    let before = change_mask(SIG_UNBLOCK, &set_of([signal]));
    send(std::process::id(), signal);
    change_mask(SIG_SETMASK, &before);
}

static IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);
static CLOSED_STREAMS: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Runs before Rust's runtime, which ignores SIGPIPE and opens /dev/null on closed standard streams.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_INHERITANCE: extern "C" fn() = {
    extern "C" fn note() {
        IGNORED_SIGPIPE.store(is_ignored(libc::SIGPIPE), Ordering::Relaxed);
        for (number, closed) in (0..).zip(&CLOSED_STREAMS) {
            // SAFETY: the call only asks.
            let is_closed = unsafe { libc::fcntl(number, libc::F_GETFD) } == -1;
            closed.store(is_closed, Ordering::Relaxed);
        }
    }
    note
};

/// Undoes for the command what Rust's runtime did to this process.
pub fn pass_inheritance_on(command: &mut Command) {
    // SAFETY: the closure makes only system calls, on descriptors that nothing else owns.
    unsafe {
        command.pre_exec(|| {
            set_ignored(libc::SIGPIPE, IGNORED_SIGPIPE.load(Ordering::Relaxed));
            for (number, closed) in (0..).zip(&CLOSED_STREAMS) {
                if closed.load(Ordering::Relaxed) {
                    libc::close(number);
                }
            }
            Ok(())
        })
    };
}
