//! Runs a job and records its reads in a trace.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::path::{self, Path};
use std::process::Stdio;

use anyhow::{Context, Result};
use foldhash::HashSet;
use pcc_cache::counters::Count;
use pcc_settings::DEFAULT_BLOCK_SIZE;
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
pub fn conclude(path: &Path, finished: &Finished) -> Result<u64> {
    let counted = KernelCounts::of_children();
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
        }
        noted = trace
            .into_notes()
            .unseen
            .into_values()
            .fold(0, u64::saturating_add);
    }

    let reported = &finished.report.total;
    let mut expected =
        reported.counters[Count::DiskBytes].saturating_add(reported.counters[Count::KernelBytes]);
    if reported.processes < processes.len() as u64 {
        // Some were killed, or still run. At worst the cache missed all that they read, and read ahead in vain.
        expected = expected.max(bytes_read.saturating_mul(2));
    }
    let expected = expected
        .saturating_add(noted)
        .saturating_add(processes.len() as u64 * START_UP_BYTES);
    // What the job wrote, it may have read back through a pipe.
    let by_calls = counted.read.saturating_sub(counted.written);
    let bytes = by_calls
        .max(counted.from_disk.saturating_sub(PROGRAM_BYTES))
        .saturating_sub(expected);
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
        let [all, own] = ["/proc/self/io", "/proc/thread-self/io"]
            .map(|path| fs::read_to_string(path).unwrap_or_default());
        let field = |text: &str, name: &str| {
            text.lines()
                .find_map(|line| line.strip_prefix(name)?.parse().ok())
                .unwrap_or(0u64)
        };
        let children = |name| field(&all, name).saturating_sub(field(&own, name));
        KernelCounts {
            read: children("rchar: "),
            written: children("wchar: "),
            from_disk: children("read_bytes: "),
        }
    }
}
