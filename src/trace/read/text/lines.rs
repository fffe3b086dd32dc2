//! Splits text at LF, CRLF or CR.

use crate::read::input::Input;
use crate::read::{Error, Place};

const MAX_LINE_BYTES: usize = 64 << 10;

pub struct Lines {
    input: Input,
    number: u64,
}

impl Lines {
    pub fn new(input: Input) -> Lines {
        Lines { input, number: 0 }
    }

    pub fn place(&self) -> Place {
        Place::Line(self.number)
    }

    /// The next line's number, and the line without its ending.
    #[inline]
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>, Error> {
        let ahead = self.input.peek(MAX_LINE_BYTES + 2)?;
        if ahead.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let length = memchr::memchr2(b'\n', b'\r', ahead).unwrap_or(ahead.len());
        if length > MAX_LINE_BYTES {
            return Err(Error::new(
                self.place(),
                format!("the line is longer than {MAX_LINE_BYTES} bytes"),
            ));
        }
        let ending = match ahead[length..] {
            [] => 0,
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        Ok(Some((
            self.number,
            &self.input.advance(length + ending)[..length],
        )))
    }
}
