//! Runs a job and records its reads in a trace.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::path::{self, Path};
use std::process::Stdio;

use anyhow::{Context, Result};
use foldhash::{HashMap, HashSet};
use pcc_cache::counters::Count;
use pcc_settings::DEFAULT_BLOCK_SIZE;
use pcc_system::usage::DiskUse;
use pcc_trace::native::{Chunk, Record, Way};

use super::executable;
use super::launch::{Finished, Launch};
use crate::support::Usage;
use crate::support::output::escape;
use crate::support::replay::{Source, TraceFlags};
use crate::support::settings::Values;

/// What the loader and the library may read for each process, besides the job's input.
const START_UP_BYTES: u64 = 64 << 10;
/// What a job may read of programs and libraries that were not in memory.
const PROGRAM_BYTES: u64 = 64 << 20;

/// What the kernel may read ahead for one read or page fault.
const READ_AHEAD_BYTES: u64 = 4 << 20;
/// The library looks at the memory's figures as the job reads. That comes to less than one part in this.
const LOOKS_SHARE: u64 = 16;

/// Runs the command to its end, recording into an emptied `trace`. [`conclude`] completes the trace.
pub fn record(
    command: &[OsString],
    mut values: Values,
    trace: &Path,
    stdout: Stdio,
) -> Result<Finished> {
    let name = escape::path(trace);
    if trace == Path::new("-") || fs::metadata(trace).is_ok_and(|existing| !existing.is_file()) {
        return Err(Usage(format!("{name}: a trace is recorded into a regular file")).into());
    }
    if values.parse()?.disable {
        return Err(Usage("PCC_DISABLE is set, so nothing would be recorded".into()).into());
    }
    values.set("PCC_TRACE", path::absolute(trace)?).parse()?;
    let mut launch = Launch::new(command, values)?;
    launch.command.stdout(stdout);
    // A mistyped command must not cost the previous trace.
    if executable::find(&command[0]).is_some_and(|program| program.is_file()) {
        File::create(trace).with_context(|| format!("cannot write {name}"))?;
    }
    launch.run()
}

/// Notes in the trace the input that the kernel counted and no hook saw. Returns how many reads it holds.
///
/// `own_reads` is what other threads of this process have read.
pub fn conclude(path: &Path, finished: &Finished, own_reads: u64) -> Result<u64> {
    let counted = KernelCounts::of_children();
    let faults = DiskUse::of_children().map_or(0, |usage| usage.major_faults);
    let mut read_ahead = faults.saturating_mul(READ_AHEAD_BYTES);
    let mut reads_by_file = HashMap::<u64, u64>::default();
    let (mut reads, mut bytes_read, mut noted) = (0, 0u64, 0);
    let mut processes = HashSet::default();
    let mut block_size = DEFAULT_BLOCK_SIZE;
    let cannot = || format!("cannot complete {}", escape::path(path));
    if fs::metadata(path).with_context(cannot)?.len() > 0 {
        let source = Source::open(path, TraceFlags::default())?;
        let mut trace = source.trace(None)?;
        trace.keep_notes();
        block_size = trace
            .shape()
            .block_size
            .map_or(block_size, |size| size as u32);
        while let Some(request) = source.next_request(&mut trace)? {
            reads += 1;
            bytes_read = bytes_read.saturating_add(request.length);
            processes.insert(request.pid);
            *reads_by_file.entry(request.file).or_default() += 1;
        }
        let notes = trace.into_notes();
        noted = notes.unseen.into_values().fold(0, u64::saturating_add);
        for (file, reads) in reads_by_file {
            let size = notes.files.get(&file).map_or(u64::MAX, |file| file.size);
            let most = size.min(READ_AHEAD_BYTES).saturating_mul(reads);
            read_ahead = read_ahead.saturating_add(most);
        }
    }

    let reported = &finished.report.total;
    let mut expected =
        reported.counters[Count::DiskBytes].saturating_add(reported.counters[Count::KernelBytes]);
    if reported.processes < processes.len() as u64 {
        // Some were killed, or still run. At worst the cache missed all that they read, and read ahead in vain.
        expected = expected.max(bytes_read.saturating_mul(2));
    }
    let expected = expected
        .max(bytes_read.saturating_sub(reported.counters[Count::HitBytes]))
        .saturating_add(bytes_read / LOOKS_SHARE)
        .saturating_add(noted)
        .saturating_add(processes.len() as u64 * START_UP_BYTES);
    // What the job wrote, it may have read back through a pipe.
    let by_calls = counted.read.saturating_sub(counted.written + own_reads);
    // Short of memory, the kernel reads ahead in vain and reads the programs' code again.
    let by_disk = (counted.from_disk).saturating_sub(read_ahead.saturating_add(PROGRAM_BYTES));
    let bytes = by_calls.max(by_disk).saturating_sub(expected);
    let mut chunk = Chunk::new();
    // Even a note of no bytes is written, so that the trace of a job that read nothing is a trace.
    if (bytes > 0 || reads == 0)
        && chunk.push(&Record::Unseen {
            file: 0,
            bytes,
            way: Way::Unhooked,
        })
    {
        let note = chunk.finish(finished.pid, block_size);
        File::options()
            .append(true)
            .open(path)
            .and_then(|mut file| file.write_all(note))
            .with_context(cannot)?;
    }
    Ok(reads)
}

/// Bytes, by the kernel's I/O accounting; zero where it has none.
struct KernelCounts {
    /// Returned by `read` and its kin, from files and pipes alike.
    read: u64,
    written: u64,
    from_disk: u64,
}

impl KernelCounts {
    /// A process's counts include those of the children that it has waited for; a thread's do not.
    fn of_children() -> KernelCounts {
        let children = |name| io_count("self", name).saturating_sub(io_count("thread-self", name));
        KernelCounts {
            read: children("rchar: "),
            written: children("wchar: "),
            from_disk: children("read_bytes: "),
        }
    }
}

fn io_count(whose: &str, name: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{whose}/io")).unwrap_or_default();
    let count = (text.lines()).find_map(|line| line.strip_prefix(name)?.parse().ok());
    count.unwrap_or(0)
}

pub fn read_by_this_thread() -> u64 {
    io_count("thread-self", "rchar: ")
}
