//! Runs one command to its end, and measures it from outside.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, iter};

use anyhow::{Context, Result};
use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, c_int};
use rustix::event::{PollFd, PollFlags, poll};

use crate::support::signals::{self, Inbox};

/// How much of the end of stderr is kept.
const KEPT_BYTES: usize = 8 << 10;

pub struct Run {
    pub status: ExitStatus,
    pub time: Duration,
    pub disk_bytes: u64,
    pub written_bytes: u64,
    pub stdout_checksum: u32,
    pub stderr_end: Vec<u8>,
}

/// `pcc` was told to end, by this signal.
#[derive(Debug)]
pub struct Interrupted(pub c_int);

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "interrupted by signal {}", self.0)
    }
}

impl std::error::Error for Interrupted {}

/// While it lives, a signal ends the run and not `pcc`, which can then clean up.
pub struct Runner(Inbox);

impl Runner {
    pub fn new() -> io::Result<Runner> {
        let endings = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].into_iter();
        let heeded = endings.filter(|&signal| !signals::is_ignored(signal));
        Inbox::new(&Vec::from_iter(heeded.chain([SIGCHLD]))).map(Runner)
    }

    /// Output goes into pipes, since programs such as grep cut their work short for /dev/null.
    pub fn run(&mut self, command: &mut Command) -> Result<Run> {
        command
            .stdin(input()?)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        self.0.adopt(command);
        let (before, started) = (disk_traffic()?, Instant::now());
        let program = command.get_program().to_owned();
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {program:?}"))?;
        let (mut checksum, mut stderr_end) = (crc32fast::Hasher::new(), Vec::new());
        let status = self.wait(&mut child, |is_stdout, bytes| match is_stdout {
            true => checksum.update(bytes),
            false => {
                stderr_end.extend(bytes);
                stderr_end.drain(..stderr_end.len().saturating_sub(KEPT_BYTES));
            }
        })?;
        let (time, after) = (started.elapsed(), disk_traffic()?);
        Ok(Run {
            status,
            time,
            disk_bytes: after[0] - before[0],
            written_bytes: after[1] - before[1],
            stdout_checksum: checksum.finalize(),
            stderr_end,
        })
    }

    /// Does not wait for the pipes to close: a process that outlives the command may hold them.
    fn wait(&mut self, child: &mut Child, mut take: impl FnMut(bool, &[u8])) -> Result<ExitStatus> {
        let ends = [
            child.stdout.take().map(OwnedFd::from),
            child.stderr.take().map(OwnedFd::from),
        ];
        let mut pipes = ends.map(|end| end.map(File::from));
        let (mut buffer, mut interruption) = (vec![0; 1 << 20], None);
        for pipe in pipes.iter().flatten() {
            rustix::io::ioctl_fionbio(pipe, true)?;
        }
        loop {
            let status = child.try_wait()?;
            for (slot, is_stdout) in pipes.iter_mut().zip([true, false]) {
                match slot.as_mut().map(|pipe| pipe.read(&mut buffer)) {
                    Some(Ok(0)) => *slot = None,
                    Some(Ok(length)) => take(is_stdout, &buffer[..length]),
                    Some(Err(_)) | None => {}
                }
            }
            if let Some(status) = status {
                return interruption.map_or(Ok(status), |signal| Err(Interrupted(signal).into()));
            }
            let sources = iter::once(self.0.as_fd()).chain(pipes.iter().flatten().map(File::as_fd));
            let mut sources: Vec<_> = sources
                .map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN))
                .collect();
            rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
            if !sources[0].revents().is_empty() {
                let signal = self.0.next()?.signal;
                if signal != SIGCHLD {
                    interruption = Some(signal);
                    signals::send(child.id(), signal);
                }
            }
        }
    }
}

/// Every run gets the same: a file from its start, and otherwise nothing.
fn input() -> io::Result<Stdio> {
    let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    if !file.metadata()?.is_file() {
        return Ok(Stdio::null());
    }
    file.rewind().map(|()| file.into())
}

/// Bytes read and written by this process and all that it has waited for, page faults included.
fn disk_traffic() -> Result<[u64; 2]> {
    let text = fs::read_to_string("/proc/self/io").unwrap_or_default();
    let field = |name| {
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.parse().ok())
    };
    let counts = field("read_bytes: ").zip(field("write_bytes: "));
    counts
        .map(Into::into)
        .context("this kernel does not count a process's disk reads in /proc/self/io")
}
