//! `pcc trace convert`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use foldhash::HashMap;
use pcc_trace::{Request, Unit, oracle};

use crate::support::Usage;
use crate::support::output;
use crate::support::replay::{Source, Survey, TraceFlags};

/// Write a trace as CSV or as libCacheSim's oracleGeneral
#[derive(clap::Args)]
pub struct Args {
    /// The trace; - is standard input
    #[arg(default_value = "-")]
    trace: PathBuf,

    /// Where to write; a name that ends in .gz or .zst is compressed [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The form to write [default: oracleGeneral if FILE's name has .oracleGeneral or .bin, otherwise csv]
    #[arg(long, value_name = "FORM", ignore_case = true)]
    to: Option<Target>,

    #[command(flatten)]
    trace_flags: TraceFlags,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Target {
    /// A row for each request
    Csv,
    /// A record for each reference to a block, with the position of the next
    #[value(name = "oracleGeneral")]
    OracleGeneral,
}

pub fn run(args: Args) -> Result<()> {
    let path = args.output.as_deref().unwrap_or(Path::new("-"));
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    let looks_binary = name
        .split('.')
        .skip(1)
        .any(|part| matches!(part, "oraclegeneral" | "bin"));
    let target = args.to.unwrap_or(if looks_binary {
        Target::OracleGeneral
    } else {
        Target::Csv
    });
    if target == Target::OracleGeneral
        && name == "-"
        && std::io::IsTerminal::is_terminal(&std::io::stdout())
    {
        return Err(Usage("oracleGeneral is binary: name a file with -o".into()).into());
    }

    let source = Source::open(&args.trace, args.trace_flags)?;
    let write = |out: &mut dyn Write| match target {
        Target::Csv => write_csv(&source, args.trace_flags.reads_only, out),
        Target::OracleGeneral => write_oracle_general(&source.rereadable()?, out),
    };
    output::write_file(path, |out| {
        if name.ends_with(".gz") {
            let mut packer = std::io::BufWriter::new(flate2::write::GzEncoder::new(
                out,
                flate2::Compression::default(),
            ));
            write(&mut packer)?;
            packer
                .into_inner()
                .map_err(|failure| failure.into_error())?
                .finish()?;
        } else if name.ends_with(".zst") {
            let mut packer = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
            write(&mut packer)?;
            packer.finish()?;
        } else {
            write(out)?;
        }
        Ok(())
    })
}

/// Leaves out the columns that the trace lacks, since their presence changes how it is replayed.
fn write_csv(source: &Source, reads_only: bool, out: &mut dyn Write) -> Result<()> {
    let mut trace = source.trace(Some("converting"))?;
    let shape = trace.shape();
    let pid = if shape.has_processes { "pid," } else { "" };
    let range = if shape.unit == Unit::Bytes {
        "offset,length"
    } else {
        "block,count"
    };
    let stream = if shape.has_streams { ",stream" } else { "" };
    writeln!(
        out,
        "{pid}signature,file,{range}{stream}{}",
        if shape.has_writes { ",op" } else { "" }
    )?;
    while let Some(request) = source.next_request(&mut trace)? {
        let Request {
            pid,
            signature,
            file,
            stream,
            start,
            length,
            is_write,
        } = request;
        if is_write && reads_only {
            continue;
        }
        if shape.has_processes {
            write!(out, "{pid},")?;
        }
        write!(out, "{signature},{file},{start},{length}")?;
        if shape.has_streams {
            write!(out, ",{stream}")?;
        }
        out.write_all(match (shape.has_writes, is_write) {
            (false, _) => b"\n",
            (true, false) => b",read\n",
            (true, true) => b",write\n",
        })?;
    }
    Ok(())
}

/// Lays the files end to end, in the order of their first use, so that runs of blocks stay runs of ids.
fn write_oracle_general(source: &Source, out: &mut dyn Write) -> Result<()> {
    let mut files = Vec::new();
    let mut last_blocks: HashMap<_, u64> = HashMap::default();
    let survey = Survey::take(&mut source.pass("reading")?, true, |reference, _| {
        let last = last_blocks.entry(reference.file).or_insert_with(|| {
            files.push(reference.file);
            0
        });
        *last = reference.block.0.max(*last);
    })?;
    let mut first_ids = HashMap::default();
    let mut next_id = Some(0u64);
    for file in files {
        let last_id = next_id.and_then(|id| id.checked_add(last_blocks[&file]));
        let (first_id, last_id) = next_id
            .zip(last_id)
            .context("the files' blocks do not fit in 64-bit ids")?;
        first_ids.insert(file, first_id);
        next_id = last_id.checked_add(1);
    }

    let mut pass = source.pass("converting")?;
    let size = pass.references.block_size() as u32;
    let (mut batch, mut position) = (Vec::new(), 0);
    while pass.fill(&mut batch)? {
        for reference in &batch {
            let first_id = first_ids
                .get(&reference.file)
                .context("the trace changed while it was read")?;
            let next_access = survey.future.next_use(position).map(|next| next as u64 + 1);
            position += 1;
            out.write_all(&oracle::encode(
                position as u32,
                first_id.wrapping_add(reference.block.0),
                size,
                next_access,
            ))?;
        }
    }
    Ok(())
}
