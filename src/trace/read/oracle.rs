//! libCacheSim's oracleGeneral: packed records of time (u32), id (u64), size (u32) and next access (i64).

use super::input::Input;
use super::{Error, Place, Request};

pub const RECORD_BYTES: usize = 24;

/// One record. `next_access` is a position in the trace, counted from 1.
pub fn encode(time: u32, id: u64, size: u32, next_access: Option<u64>) -> [u8; RECORD_BYTES] {
    let mut record = [0; RECORD_BYTES];
    record[..4].copy_from_slice(&time.to_le_bytes());
    record[4..12].copy_from_slice(&id.to_le_bytes());
    record[12..16].copy_from_slice(&size.to_le_bytes());
    record[16..].copy_from_slice(&next_access.unwrap_or(u64::MAX).to_le_bytes());
    record
}

/// The form has no magic number, but no text and hardly any other data has next accesses that all lie ahead.
pub(super) fn recognises(head: &[u8]) -> bool {
    let (records, _) = head.as_chunks::<RECORD_BYTES>();
    let lies_ahead = |(record, position)| {
        let next = word(record, 16) as i64;
        next == -1 || next == i64::MAX || (position..1 << 48).contains(&next)
    };
    !records.is_empty() && records.iter().zip(1..).all(lies_ahead)
}

fn word(record: &[u8; RECORD_BYTES], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| record[at + index]))
}

pub(super) struct Reader {
    input: Input,
    records: u64,
}

impl Reader {
    pub fn new(input: Input) -> Reader {
        Reader { input, records: 0 }
    }

    pub fn place(&self) -> Place {
        Place::Record(self.records)
    }

    pub fn next_request(&mut self) -> Result<Option<Request>, Error> {
        let bytes = self.input.peek(RECORD_BYTES)?;
        if bytes.is_empty() {
            return Ok(None);
        }
        self.records += 1;
        let Some(record) = bytes.first_chunk() else {
            let cause = format!(
                "the trace ends after {} of this record's {RECORD_BYTES} bytes",
                bytes.len()
            );
            return Err(Error::new(self.place(), cause));
        };
        let request = Request {
            start: word(record, 4),
            length: 1,
            ..Request::default()
        };
        self.input.advance(RECORD_BYTES);
        Ok(Some(request))
    }
}
