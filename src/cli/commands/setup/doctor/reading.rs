//! Whether reads of the job's files can be cached, and by the fast ways. Each is tried out.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};

use pcc_cache::Stamp;
use pcc_cache::counters::{Bypass, Count, Counters};
use pcc_settings::{Settings, Syscalls};
use tempfile::NamedTempFile;
use walkdir::WalkDir;

use super::trial::{self, Trial};
use super::{Finding, remote};
use crate::support::cache::{access, counters};
use crate::support::job::library;
use crate::support::output::escape;
use crate::support::signals::Blocked;

const CACHED_FILESYSTEMS: [(libc::c_long, &str); 4] = [
    (libc::EXT4_SUPER_MAGIC, "ext4"),
    (libc::XFS_SUPER_MAGIC, "xfs"),
    (libc::BTRFS_SUPER_MAGIC, "btrfs"),
    (libc::OVERLAYFS_SUPER_MAGIC, "overlayfs"),
];
const ELSEWHERE: &str = "if the job's files are elsewhere, name their folder with --data";

/// The filesystem's check, and if that passes, O_DIRECT's and stdio's.
pub fn checks(data: &Path, settings: &Settings) -> Vec<(&'static str, Finding)> {
    if let Some(finding) = remote::filesystem(data, settings, || find_sample(data)) {
        return vec![("filesystem", finding)];
    }
    let filesystem = filesystem(data);
    if filesystem.advice.is_some() {
        return vec![("filesystem", filesystem)];
    }
    let _until_sample_is_gone = Blocked::new([libc::SIGINT, libc::SIGTERM, libc::SIGHUP]);
    let made = make_sample(data).ok();
    let sample = (made.as_ref().map(|file| file.path().into())).or_else(|| find_sample(data));
    let untried = || {
        Finding::warn(
            "not tried: no file to read, and none can be made",
            ELSEWHERE,
        )
    };
    let sample = sample.as_deref();
    vec![
        ("filesystem", filesystem),
        (
            "O_DIRECT",
            sample.map_or_else(untried, |it| direct(it, settings)),
        ),
        ("stdio", sample.map_or_else(untried, stdio)),
    ]
}

fn filesystem(data: &Path) -> Finding {
    let name = escape::path(&std::path::absolute(data).unwrap_or_default());
    let kind = match rustix::fs::statfs(data) {
        Ok(status) => status.f_type,
        Err(error) => return Finding::fail(format!("{name}: {error}"), ELSEWHERE),
    };
    match CACHED_FILESYSTEMS.iter().find(|(magic, _)| *magic == kind) {
        Some((_, kind)) => Finding::ok(format!("{name} is on {kind}")),
        None => Finding::fail(
            format!("{name} is not on ext4, xfs, btrfs or overlayfs, so it is not cached"),
            ELSEWHERE,
        ),
    }
}

fn make_sample(folder: &Path) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::with_prefix_in(".pcc-doctor-", folder)?;
    file.write_all(&[b'x'; trial::SAMPLE_BYTES])?;
    file.as_file().sync_all()?;
    access::wait_until_settled([&Stamp::from(&rustix::fs::fstat(file.as_file())?)]);
    Ok(file)
}

fn find_sample(folder: &Path) -> Option<PathBuf> {
    let entries = WalkDir::new(folder).same_file_system(true).into_iter();
    let mut files = (entries.take(1000).flatten()).filter(|entry| entry.file_type().is_file());
    let is_readable = |path| File::open(path)?.read_exact_at(&mut [0], 0);
    (files.find(|file| is_readable(file.path().to_owned()).is_ok())).map(|file| file.into_path())
}

fn direct(sample: &Path, settings: &Settings) -> Finding {
    #[repr(align(4096))]
    struct Page([u8; 4096]);

    let fallback = "misses go through the page cache and are dropped from it, which costs a copy";
    if !settings.direct {
        return Finding::warn("PCC_DIRECT is off", format!("unset it, or {fallback}"));
    }
    let mut options = File::options();
    let file = options.read(true).custom_flags(libc::O_DIRECT).open(sample);
    match file.and_then(|file| file.read_at(&mut Page([0; 4096]).0, 0)) {
        Ok(_) if !Path::new("/proc/self/fd").exists() => Finding::warn(
            "works, but files cannot be reopened for it without /proc",
            format!("mount /proc, or {fallback}"),
        ),
        Ok(_) => Finding::ok("works"),
        Err(error) => Finding::warn(
            format!("refused: {error}"),
            format!("move the files to a filesystem that allows it, or {fallback}"),
        ),
    }
}

fn stdio(sample: &Path) -> Finding {
    let Ok(library) = library::find() else {
        return Finding::warn("not tried without the library", "see the library's check");
    };
    let output = Trial::Stdio.command(sample).and_then(|mut command| {
        let report = [("PCC_REPORT", "stderr"), ("PCC_REPORT_FORMAT", "json")];
        command.envs([("PCC_SCOPE", "process"), ("PCC_SIZE", "4M")]);
        Ok(command.envs(report).env("LD_PRELOAD", library).output()?)
    });
    let said = match output {
        Ok(output) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Err(error) => format!("{error:#}"),
    };
    let report = said
        .lines()
        .find_map(|line| serde_json::from_str(line).ok());
    match report.as_ref().map(counters::from_json) {
        Some(counters) => judge_stdio(&counters),
        None => Finding::fail(
            format!(
                "the library gave no report: {}",
                escape::terminal(said.trim())
            ),
            "install pcc again, from a build for this system's glibc",
        ),
    }
}

fn judge_stdio(counters: &Counters) -> Finding {
    if counters[Count::Hits] > 0 {
        Finding::ok("fread, fgets and C++ streams are served from the cache")
    } else if counters[Bypass::Stdio] > 0 {
        Finding::warn(
            "this libc's streams cannot be hooked, so fread and fgets go to the kernel",
            "read and pread are still cached; `pcc advise -- COMMAND` tells if that is enough",
        )
    } else {
        let reasons = counters::reason_lines(counters);
        let advice = reasons.lines().next().unwrap_or(ELSEWHERE);
        Finding::warn("a file that was read twice got no hits", advice)
    }
}

pub fn io_uring(settings: &Settings) -> Finding {
    let without = "without it hits are as fast, but read-ahead does not overlap the program's work";
    if settings.syscalls == Syscalls::Basic {
        return Finding::warn("PCC_SYSCALLS=basic turns it off", without);
    }
    let status = (Trial::IoUring.command(".".as_ref())).and_then(|mut it| Ok(it.output()?.status));
    let found = match status.map(|status| (status.code(), status.signal())) {
        Ok((Some(0), _)) => return Finding::ok("works"),
        Ok((Some(errno), _)) => format!("refused: {}", io::Error::from_raw_os_error(errno)),
        Ok((_, Some(libc::SIGSYS))) => "a seccomp filter kills for it, so it is left unused".into(),
        Ok(_) => "the trial was killed".into(),
        Err(error) => format!("not tried: {error:#}"),
    };
    let is_disabled = fs::read_to_string("/proc/sys/kernel/io_uring_disabled")
        .is_ok_and(|value| value.trim() != "0");
    let remedy = match is_disabled {
        true => "set the sysctl kernel.io_uring_disabled to 0",
        false => "allow io_uring in the seccomp filter (Docker's profile, SystemCallFilter=@aio)",
    };
    Finding::warn(found, format!("{remedy}; {without}"))
}
