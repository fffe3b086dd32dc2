//! A trace that can be read more than once, with a progress bar and with its name in errors.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pcc_policy::Reference;
use pcc_trace::{References, Request, Trace};

use crate::support::memory;
use crate::support::output::{self, escape, units};

/// Large enough that handing a batch to threads costs nothing, and small beside any cache worth simulating.
const BATCH: usize = 1 << 16;

/// How requests become references.
#[derive(clap::Args, Clone, Copy, Default)]
pub struct TraceFlags {
    /// Block size [default: the one that a pcc trace was recorded with, otherwise 8K]
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    pub block_size: Option<u64>,

    /// Leave out the writes of a disk trace, which otherwise count as references
    #[arg(long)]
    pub reads_only: bool,
}

fn parse_block_size(text: &str) -> Result<u64, String> {
    let size = units::parse_bytes(text)?;
    let valid = size.is_power_of_two() && (512..=1 << 30).contains(&size);
    if valid {
        Ok(size)
    } else {
        Err("a block size is a power of two from 512 to 1G".into())
    }
}

pub struct Source {
    /// Fit for a terminal.
    pub name: String,
    file: File,
    /// Where the trace starts and how long it is, unless it is a pipe.
    extent: Option<(u64, u64)>,
    flags: TraceFlags,
    warned: Cell<bool>,
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path, flags: TraceFlags) -> Result<Source> {
        if path != Path::new("-") {
            let name = escape::path(path);
            let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
            return Source::new(name, file, flags);
        }
        if io::stdin().is_terminal() {
            bail!(crate::support::Usage(
                "standard input is a terminal: name a trace, or pipe one in".into()
            ));
        }
        Source::new(
            "standard input".into(),
            io::stdin().as_fd().try_clone_to_owned()?.into(),
            flags,
        )
    }

    pub fn new(name: String, mut file: File, flags: TraceFlags) -> Result<Source> {
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "{name} is a folder, not a trace");
        let extent = if metadata.is_file() {
            Some((file.stream_position()?, metadata.len()))
        } else {
            None
        };
        Ok(Source {
            name,
            file,
            extent,
            flags,
            warned: Cell::new(false),
        })
    }

    /// Lets the trace be read again, by saving a pipe in a temporary file.
    pub fn rereadable(mut self) -> Result<Source> {
        if self.extent.is_none() {
            let mut copy =
                tempfile::tempfile().context("cannot make a temporary file (set TMPDIR)")?;
            let length = io::copy(&mut self.file, &mut copy)
                .with_context(|| format!("cannot copy {} to a temporary file", self.name))?;
            (self.file, self.extent) = (copy, Some((0, length)));
        }
        Ok(self)
    }

    /// Opens the trace at its start. `activity` labels a progress bar, shown only on a terminal.
    pub fn trace(&self, activity: Option<&'static str>) -> Result<Trace> {
        let mut file = self.file.try_clone()?;
        if let Some((start, _)) = self.extent {
            file.seek(io::SeekFrom::Start(start))?;
        }
        // A trace that is still being recorded must be the same in every pass.
        let length = self.extent.map(|(start, end)| end.saturating_sub(start));
        let file = io::Read::take(file, length.unwrap_or(u64::MAX));
        let bar = activity.map_or_else(ProgressBar::hidden, |activity| {
            progress_bar(activity, length)
        });
        let mut trace = Trace::open(bar.wrap_read(file)).with_context(|| self.name.clone())?;
        if self.flags.reads_only {
            trace.refuse_unknown_operations();
        }
        Ok(trace)
    }

    pub fn pass(&self, activity: &'static str) -> Result<Pass<'_>> {
        Ok(self.pass_over(self.trace(Some(activity))?))
    }

    pub fn pass_with_notes(&self, activity: &'static str) -> Result<Pass<'_>> {
        let mut trace = self.trace(Some(activity))?;
        trace.keep_notes();
        Ok(self.pass_over(trace))
    }

    pub fn next_request(&self, trace: &mut Trace) -> Result<Option<Request>> {
        let request = trace.next_request().with_context(|| self.name.clone())?;
        if request.is_none() {
            self.warn(trace);
        }
        Ok(request)
    }

    fn pass_over(&self, trace: Trace) -> Pass<'_> {
        Pass {
            source: self,
            references: References::new(trace, self.flags.block_size, self.flags.reads_only),
        }
    }

    /// Says, once, what the reader passed over.
    fn warn(&self, trace: &Trace) {
        if let Some(warning) = trace.warning()
            && !self.warned.replace(true)
        {
            if io::stderr().is_terminal() {
                // Wipes the progress bar.
                eprint!("\r\x1b[K");
            }
            output::warn(format_args!("{}: {warning}", self.name));
        }
    }
}

fn progress_bar(activity: &'static str, length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{msg} {wide_bar} {percent}%, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{msg} {spinner} {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style)
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear)
}

/// One reading of a trace's references.
pub struct Pass<'a> {
    source: &'a Source,
    pub references: References,
}

impl Pass<'_> {
    /// Replaces `batch` with the next references, and returns false if there are none.
    pub fn fill(&mut self, batch: &mut Vec<Reference>) -> Result<bool> {
        self.references
            .fill(batch, BATCH)
            .with_context(|| self.source.name.clone())?;
        if batch.is_empty() {
            self.source.warn(self.references.trace());
        }
        Ok(!batch.is_empty())
    }

    /// Refuses at once a request that would use up the memory. `cost` is the least that so many blocks take.
    pub fn ensure_request_fits(&self, cost: impl FnOnce(u64) -> u64) -> Result<()> {
        let blocks = self.references.blocks_left_in_request();
        if blocks < BATCH as u64 {
            return Ok(());
        }
        let (needed, limit) = (cost(blocks), memory::limit());
        if needed <= limit {
            return Ok(());
        }
        let cause = format!(
            "one request for over {} blocks needs at least {} of memory, and the limit is {}",
            units::count(blocks),
            units::bytes(needed),
            units::bytes(limit)
        );
        let place = self.references.trace().place();
        Err(pcc_trace::Error { place, cause }).with_context(|| self.source.name.clone())
    }
}
