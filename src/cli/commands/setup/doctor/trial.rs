//! What `pcc doctor` tries in a second process, since it needs the library or may be killed.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use crate::support::job::launch;
use crate::support::settings::Values;

pub const SAMPLE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, ValueEnum)]
pub enum Trial {
    /// Reads the start of a file twice through stdio.
    Stdio,
    /// Exits with the `errno` of setting up a ring.
    IoUring,
}

impl Trial {
    /// The command that performs it, with none of the user's settings.
    pub fn command(self, sample: &Path) -> Result<Command> {
        let name = self.to_possible_value().unwrap_or_else(|| "".into());
        let words = launch::own_command(&["doctor", "--trial", name.get_name(), "--data"])?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).arg(std::path::absolute(sample)?);
        Values::default().export(&mut command);
        Ok(command)
    }

    pub fn perform(self, sample: &Path) -> Result<ExitCode> {
        match self {
            Trial::Stdio => {
                read_by_stdio(sample)?;
                read_by_stdio(sample).map(|()| ExitCode::SUCCESS)
            }
            Trial::IoUring => {
                // Being killed is an answer, and should leave no core dump.
                set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
                // SAFETY: the default parameters name no descriptor and no memory.
                let ring = unsafe { rustix::io_uring::io_uring_setup(1, &mut Default::default()) };
                Ok(ring
                    .map_or_else(|errno| errno.raw_os_error() as u8, |_| 0)
                    .into())
            }
        }
    }
}

fn read_by_stdio(sample: &Path) -> Result<()> {
    let path = CString::new(sample.as_os_str().as_bytes())?;
    let mut bytes = [0u8; SAMPLE_BYTES];
    // SAFETY: both strings end in zero, the buffer has the length given, and the stream is closed once.
    unsafe {
        let stream = libc::fopen(path.as_ptr(), c"r".as_ptr());
        ensure!(!stream.is_null(), io::Error::last_os_error());
        libc::fread(bytes.as_mut_ptr().cast(), 1, bytes.len(), stream);
        libc::fclose(stream);
    }
    Ok(())
}
