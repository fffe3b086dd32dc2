//! `pcc warm`
//!
//! The reading is done by a second `pcc` under the library, so that blocks enter the cache by the
//! same rules as any program's.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufWriter, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use pcc_cache::Cache;
use pcc_system::memory::Gauge;
use rustix::fs::MemfdFlags;

use crate::support::cache::walk::{Walk, count_files};
use crate::support::cache::{access, counters, ledgers, pages};
use crate::support::job::launch::{self, Launch};
use crate::support::output::{self, units};
use crate::support::settings::{NewCacheFlags, Values};

/// Read files into a cache, creating it if need be
///
/// They go where a program's reads would: into the segment, or else into the page cache.
/// Files are first written to disk, since pages that are dirty stay with the kernel, and one that has
/// just changed is waited for, a second or two. Nothing is pinned: the blocks count as a scan's until a
/// program uses them, so a full cache keeps few of them.
#[derive(clap::Args)]
pub struct Args {
    /// Files, or folders for all the files under them
    #[arg(value_name = "FILE", required_unless_present = "reader")]
    paths: Vec<PathBuf>,

    /// Be the process that reads: standard input has the paths, each ended by a zero
    #[arg(long, hide = true, exclusive = true)]
    reader: bool,

    #[command(flatten)]
    cache: NewCacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.reader {
        return read_listed_files();
    }
    let mut values = args.cache.resolve()?;
    let cache = access::open_or_create(&values.parse()?)?;
    launch::leave_choices_to_cache(&mut values);
    let mut walk = Walk::of(&args.paths);
    for (path, stamp) in std::mem::take(&mut walk.files) {
        match File::open(&path) {
            Ok(file) => {
                write_back(&file);
                walk.files.push((path, stamp));
            }
            Err(error) => walk.leave_out(&path, error),
        }
    }
    access::wait_until_settled(walk.files.iter().map(|(_, stamp)| stamp));

    let finished = start_reader(&walk, values)?;
    if finished.status.code().is_none() {
        return Ok(launch::exit_like(finished.status));
    }
    let reasons = counters::reason_lines(&finished.report.total.counters);
    output::print(outcome(&cache, &walk, &reasons))?;
    Ok(u8::from(walk.is_incomplete || !finished.status.success()).into())
}

/// Cleans a file's pages. Unlike `fsync` this costs next to nothing for a file that has none dirty.
#[allow(unsafe_code)]
fn write_back(file: &File) {
    use libc::{SYNC_FILE_RANGE_WAIT_AFTER, SYNC_FILE_RANGE_WAIT_BEFORE, SYNC_FILE_RANGE_WRITE};
    use std::os::fd::AsRawFd;

    let flags = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    let is_overlay =
        rustix::fs::fstatfs(file).is_ok_and(|fs| fs.f_type == libc::OVERLAYFS_SUPER_MAGIC);
    // SAFETY: takes only numbers. Overlayfs does not pass the call on to the file below.
    if is_overlay || unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } != 0 {
        // A failure shows afterwards, as bytes that are not resident.
        let _ = file.sync_data();
    }
}

fn start_reader(walk: &Walk, values: Values) -> Result<launch::Finished> {
    // The library does not cache a file in memory, so the list stays out of the figures.
    let list = File::from(rustix::fs::memfd_create("paths", MemfdFlags::CLOEXEC)?);
    let mut list = BufWriter::new(list);
    for (path, _) in &walk.files {
        list.write_all(&[path.as_os_str().as_bytes(), b"\0"].concat())?;
    }
    let mut list = list.into_inner()?;
    list.rewind()?;
    let mut launch = Launch::new(&launch::own_command(&["warm", "--reader"])?, values)?;
    launch.command.stdin(list);
    launch.run()
}

fn read_listed_files() -> Result<ExitCode> {
    let (mut walk, mut buffer) = (Walk::default(), vec![0; 256 << 10]);
    for path in io::stdin().lock().split(0) {
        let path = path?;
        let path = Path::new(OsStr::from_bytes(&path));
        let read = File::open(path).and_then(|mut file| {
            while file.read(&mut buffer)? > 0 {}
            Ok(())
        });
        read.unwrap_or_else(|error| walk.leave_out(path, error));
    }
    Ok(u8::from(walk.is_incomplete).into())
}

fn outcome(cache: &Cache, walk: &Walk, reasons: &str) -> String {
    let rows = cache.resident_files().into_iter();
    let blocks: HashMap<_, _> = rows.map(|row| (row.key, row.blocks)).collect();
    let steered = ledgers::files(cache);
    let (mut in_segment, mut in_page_cache, mut size) = (0, 0, 0u64);
    for (path, stamp) in &walk.files {
        let blocks = blocks.get(&stamp.key).copied().unwrap_or(0);
        let rest = stamp.size.saturating_sub(access::bytes_of(cache, blocks));
        if rest > 0 {
            let told = pages::open(path)
                .ok()
                .and_then(|file| pages::resident_bytes(path, &file));
            let noted = steered.get(&ledgers::name_of(stamp.key));
            let believed = noted.map_or(0, |pages| pages.held + pages.found);
            in_page_cache += told.unwrap_or(believed).min(rest);
        }
        in_segment += stamp.size - rest;
        size = size.saturating_add(stamp.size);
    }
    let resident = in_segment + in_page_cache;
    let mut text = format!(
        "{} of {} in {} is resident ({})",
        units::bytes(resident),
        units::bytes(size),
        count_files(walk.files.len()),
        units::percent(resident, size),
    );
    if in_page_cache > 0 {
        let [blocks, pages] = [in_segment, in_page_cache].map(units::bytes);
        text += &format!(": {blocks} in the segment, {pages} in the page cache");
    }
    text += "\n";
    if resident < size {
        let geometry = cache.geometry();
        let room = access::bytes_of(cache, geometry.config.slots.into()).min(geometry.size);
        let available = Gauge::of_this_process().headroom().available;
        let [room, available] = [room, available].map(units::bytes);
        text +=
            &format!("the segment has room for {room}, and {available} of memory is available\n");
        text += reasons;
    }
    text
}
