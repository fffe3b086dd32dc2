//! Turns requests into references to blocks.

use foldhash::HashMap;
use pcc_policy::{BlockNo, FileId, ProcessId, Reference, Signature};

use super::{Error, Request, Trace, Unit};

/// For a trace that does not record its own.
pub const DEFAULT_BLOCK_SIZE: u64 = 8 << 10;

/// A request for more is surely a mistake, and would take minutes to replay.
pub const MAX_BLOCKS_PER_REQUEST: u64 = 1 << 24;

pub struct References {
    trace: Trace,
    block_size: u64,
    reads_only: bool,
    last_blocks: LastBlocks,
    /// The rest of the current request: `left` blocks from `next`.
    next: Reference,
    left: u64,
    requests: u64,
    bytes: u64,
}

impl References {
    /// `block_size` overrides the trace's own, and is a power of two.
    pub fn new(mut trace: Trace, block_size: Option<u64>, reads_only: bool) -> References {
        if reads_only {
            trace.refuse_unknown_operations();
        }
        let block_size = block_size
            .or(trace.shape().block_size)
            .unwrap_or(DEFAULT_BLOCK_SIZE);
        let (last_blocks, next) = Default::default();
        References {
            trace,
            block_size,
            reads_only,
            last_blocks,
            next,
            left: 0,
            requests: 0,
            bytes: 0,
        }
    }

    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    pub fn into_trace(self) -> Trace {
        self.trace
    }

    /// How many requests were read so far.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// How many bytes those requests covered.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many blocks of the current request are still to come.
    pub fn blocks_left_in_request(&self) -> u64 {
        self.left
    }

    /// Replaces `batch` with the next `most` references. It is left empty at the end of the trace.
    pub fn fill(&mut self, batch: &mut Vec<Reference>, most: usize) -> Result<(), Error> {
        batch.clear();
        while batch.len() < most {
            if self.left > 0 {
                batch.push(self.next);
                self.next.block.0 = self.next.block.0.wrapping_add(1);
                self.left -= 1;
            } else if let Some(request) = self.trace.next_request()? {
                self.begin(request)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn begin(&mut self, request: Request) -> Result<(), Error> {
        if request.length == 0 || (request.is_write && self.reads_only) {
            return Ok(());
        }
        let shape = self.trace.shape();
        let Some(end) = request.start.checked_add(request.length - 1) else {
            return Err(Error::new(
                self.trace.place(),
                "the range ends past the largest 64-bit number",
            ));
        };
        let (mut first, last, bytes) = match shape.unit {
            Unit::Blocks => (
                request.start,
                end,
                request.length.saturating_mul(self.block_size),
            ),
            Unit::Bytes => (
                request.start >> self.block_size.ilog2(),
                end >> self.block_size.ilog2(),
                request.length,
            ),
        };
        self.left = last - first + 1;
        if self.left > MAX_BLOCKS_PER_REQUEST {
            let blocks = std::mem::take(&mut self.left);
            let cause =
                format!("one request for {blocks} blocks; the limit is {MAX_BLOCKS_PER_REQUEST}");
            return Err(Error::new(self.trace.place(), cause));
        }
        // Small reads through one block are one use of it, here as in the live cache.
        if shape.unit == Unit::Bytes
            && shape.has_processes
            && self
                .last_blocks
                .replace((request.pid, request.stream, request.file), last)
                == Some(first)
        {
            first = first.wrapping_add(1);
            self.left -= 1;
        }
        self.next = Reference {
            file: FileId(request.file),
            block: BlockNo(first),
            signature: Signature(request.signature),
            process: ProcessId(request.pid),
        };
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }
}

/// A pid, its stream and the file.
type Stream = (u32, u32, u64);

/// The block that each stream referenced last. Traces do not say when a stream ends, so one that
/// has been idle for a whole generation of others is forgotten: memory must not grow with the trace.
#[derive(Default)]
struct LastBlocks {
    current: Option<(Stream, u64)>,
    young: HashMap<Stream, u64>,
    old: HashMap<Stream, u64>,
}

impl LastBlocks {
    const GENERATION: usize = 100_000;

    #[inline]
    fn replace(&mut self, stream: Stream, block: u64) -> Option<u64> {
        let (previous, its_block) = self.current.replace((stream, block))?;
        if previous == stream {
            return Some(its_block);
        }
        if self.young.len() == Self::GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(previous, its_block);
        self.young
            .get(&stream)
            .or_else(|| self.old.get(&stream))
            .copied()
    }
}
