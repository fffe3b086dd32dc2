//! Runs a program so that a hang fails the test and leaves nothing behind.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Output, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

/// Far more than any test takes on a busy machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// Bytes that are not UTF-8 appear in the output as `\xNN`.
#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn success(self) -> Self {
        assert!(self.status.success(), "{self}");
        self
    }

    /// Fails at the first line in which this differs from the run without the preload.
    #[track_caller]
    pub fn assert_same_as(&self, plain: &Self) {
        assert_eq!(self.stderr, plain.stderr, "stderr with and without pcc");
        assert_eq!(self.status, plain.status, "with pcc: {self}");
        for (line, (with, without)) in self.stdout.lines().zip(plain.stdout.lines()).enumerate() {
            assert_eq!(with, without, "line {} with and without pcc", line + 1);
        }
        assert_eq!(self.stdout, plain.stdout, "stdout with and without pcc");
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        writeln!(out, "{}\n--- end of stdout", self.status)?;
        let lines: Vec<_> = self.stdout.lines().collect();
        let end = lines[lines.len().saturating_sub(20)..].join("\n");
        write!(out, "{end}\n--- stderr\n{}", self.stderr)
    }
}

/// A program in a process group of its own, which is killed if this is dropped unfinished.
pub struct Running {
    pub pid: Pid,
    command: String,
    output: Receiver<Output>,
    is_finished: bool,
}

/// `nohup` and a shell's `&` leave these ignored, and a shell cannot trap a signal that came so.
#[allow(unsafe_code)]
fn with_default_signals(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
                libc::signal(signal, libc::SIG_DFL);
            }
            Ok(())
        })
    }
}

/// Starts the command with no input, collecting its output.
#[track_caller]
pub fn start(command: &mut Command) -> Running {
    let child = with_default_signals(command)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let pid = Pid::from_child(&child);
    let (sender, output) = channel();
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    Running {
        pid,
        command: format!("{command:?}"),
        output,
        is_finished: false,
    }
}

impl Running {
    /// Waits until the program has ended and nobody holds its stdout or stderr.
    #[track_caller]
    pub fn finish(self) -> Outcome {
        self.finish_within(PATIENCE)
    }

    #[track_caller]
    pub fn finish_within(mut self, patience: Duration) -> Outcome {
        let Ok(output) = self.output.recv_timeout(patience) else {
            panic!("hung: {}", self.command);
        };
        self.is_finished = true;
        Outcome {
            status: output.status,
            stdout: escape(&output.stdout),
            stderr: escape(&output.stderr),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.is_finished && self.output.try_recv().is_err() {
            let _ = kill_process_group(self.pid, Signal::KILL);
        }
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    start(command).finish()
}

fn escape(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect()
}
