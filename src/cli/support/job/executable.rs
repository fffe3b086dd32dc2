//! Whether `LD_PRELOAD` reaches a command.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, Endianness, Object, ReadCache};
use rustix::fs::{Access, StatVfsMountFlags};
use rustix::process::{getgid, getuid};

use crate::support::output::escape;
use crate::support::settings::as_path;

/// As many interpreters in a row as the kernel follows.
const MAX_INTERPRETERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Static,
    Go,
    Setuid,
    Capabilities,
    OtherMachine,
    OtherLibc,
}

/// The command, or its interpreter, and why its reads are out of reach.
pub struct OutOfReach {
    pub path: PathBuf,
    pub reason: Reason,
}

impl fmt::Display for OutOfReach {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let why = match self.reason {
            Reason::Static => "is statically linked, so it loads no library",
            Reason::Go => "is a Go program, which reads without libc",
            Reason::Setuid => "is setuid or setgid, so the loader ignores LD_PRELOAD",
            Reason::Capabilities => "has file capabilities, so the loader ignores LD_PRELOAD",
            Reason::OtherMachine => "is not an x86-64 program",
            Reason::OtherLibc => "is not linked against glibc",
        };
        write!(f, "{} {why}", escape::path(&self.path))
    }
}

/// The file that `execvp` would run.
pub fn find(command: &OsStr) -> Option<PathBuf> {
    let is_runnable =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    if command.as_bytes().contains(&b'/') {
        return Some(command.into()).filter(is_runnable);
    }
    let folders = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    env::split_paths(&folders)
        .map(|folder| folder.join(command))
        .find(is_runnable)
}

/// `None` if nothing is known to be in the way.
pub fn out_of_reach(program: &Path) -> Option<OutOfReach> {
    let mut path = program.to_owned();
    for _ in 0..MAX_INTERPRETERS {
        match interpreter(&path) {
            Some(interpreter) => path = interpreter,
            None => break,
        }
    }
    let reason = privilege(&path).or_else(|| linkage(&path))?;
    Some(OutOfReach { path, reason })
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    let file = File::open(script).ok()?;
    file.take(256).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&b| b == b'\n').next()?;
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let first = as_path(words.next()?);
    if first.ends_with("env") {
        let program = words.find(|word| !word.starts_with(b"-") && !word.contains(&b'='))?;
        return find(OsStr::from_bytes(program));
    }
    Some(first.into()).filter(|path: &PathBuf| path.is_file())
}

fn privilege(path: &Path) -> Option<Reason> {
    let file = fs::metadata(path).ok()?;
    let mount = rustix::fs::statvfs(path).ok()?;
    let changes_user = file.mode() & libc::S_ISUID != 0 && file.uid() != getuid().as_raw();
    let changes_group = file.mode() & libc::S_ISGID != 0 && file.gid() != getgid().as_raw();
    if mount.f_flag.contains(StatVfsMountFlags::NOSUID) {
        None
    } else if changes_user || changes_group {
        Some(Reason::Setuid)
    } else {
        let capabilities = rustix::fs::getxattr(path, "security.capability", &mut [0u8; 64]);
        (capabilities.is_ok() && !getuid().is_root()).then_some(Reason::Capabilities)
    }
}

fn linkage(path: &Path) -> Option<Reason> {
    let data = ReadCache::new(File::open(path).ok()?);
    if object::FileKind::parse(&data).ok()? == object::FileKind::Elf32 {
        return Some(Reason::OtherMachine);
    }
    let elf = ElfFile64::<Endianness, _>::parse(&data).ok()?;
    let mut headers = elf.elf_program_headers().iter();
    let loader = headers.find_map(|header| header.interpreter(elf.endian(), &data).ok()?);
    let is_glibc_loader = |path: &Path| path.ends_with("ld-linux-x86-64.so.2");
    let has_section = |name| elf.section_by_name(name).is_some();
    if elf.architecture() != Architecture::X86_64 {
        Some(Reason::OtherMachine)
    } else if loader.is_some_and(|loader| memchr::memmem::find(loader, b"ld-musl").is_some()) {
        Some(Reason::OtherLibc)
    } else if has_section(".go.buildinfo") || has_section(".note.go.buildid") {
        Some(Reason::Go)
    } else {
        (loader.is_none() && !is_glibc_loader(&fs::canonicalize(path).ok()?))
            .then_some(Reason::Static)
    }
}
