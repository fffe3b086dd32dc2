//! `pcc trace print`

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use pcc_trace::{Notes, Request, Unit};
use serde_json::json;

use crate::support::output::escape;
use crate::support::replay::{Source, TraceFlags};

/// Print a trace's requests, one a line, with the names of programs and files
#[derive(clap::Args)]
pub struct Args {
    /// The trace; - is standard input
    #[arg(default_value = "-")]
    trace: PathBuf,

    /// Print a line of JSON for each request
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let source = Source::open(&args.trace, TraceFlags::default())?;
    let mut trace = source.trace(None)?;
    trace.keep_notes();
    let (start_name, length_name) = match trace.shape().unit {
        Unit::Bytes => ("offset", "length"),
        Unit::Blocks => ("block", "count"),
    };
    let mut out = BufWriter::new(io::stdout().lock());
    if !args.json {
        writeln!(
            out,
            "    pid  program          signature         op    {start_name:>14}  {length_name:>9}  file"
        )?;
    }
    while let Some(request) = source.next_request(&mut trace)? {
        let Request {
            pid,
            signature,
            file,
            start,
            length,
            ..
        } = request;
        let (program, path) = trace
            .notes()
            .map_or((None, None), |notes| names(notes, &request));
        let op = if request.is_write { "write" } else { "read" };
        if args.json {
            // In hexadecimal, since many readers of JSON round 64-bit numbers.
            let fields = json!({
                "pid": pid,
                "program": program.map(escape::unicode),
                "signature": format!("{signature:016x}"),
                "op": op,
                start_name: start,
                length_name: length,
                "file": format!("{file:016x}"),
                "path": path.map(escape::unicode),
            });
            writeln!(out, "{fields}")?;
        } else {
            let program = escape::terminal(program.unwrap_or(b"-"));
            let file = path.map_or_else(|| file.to_string(), escape::terminal);
            writeln!(
                out,
                "{pid:>7}  {program:<15}  {signature:016x}  {op:<5} {start:>14}  {length:>9}  {file}"
            )?;
        }
    }
    Ok(out.flush()?)
}

fn names<'a>(notes: &'a Notes, request: &Request) -> (Option<&'a [u8]>, Option<&'a [u8]>) {
    let program = notes.programs.get(&request.pid).map(Vec::as_slice);
    (
        program,
        notes
            .files
            .get(&request.file)
            .map(|file| file.path.as_slice()),
    )
}
