//! Splits text at LF, CRLF or CR.

use crate::read::input::Input;
use crate::read::{Error, Place};

pub const MAX_LINE_BYTES: usize = 64 << 10;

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

    /// That of the last line taken.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// As much of the coming text as the longest line.
    pub fn ahead(&mut self) -> Result<&[u8], Error> {
        Ok(self.input.peek(MAX_LINE_BYTES)?)
    }

    /// Takes one line if `parse`, given all that is buffered, finds one there and says how long it is.
    #[inline]
    pub fn next_if<T>(&mut self, parse: impl FnOnce(&[u8]) -> Option<(T, usize)>) -> Option<T> {
        let (parsed, length) = parse(self.input.buffered())?;
        self.input.advance(length);
        self.number += 1;
        Some(parsed)
    }

    /// The next line's number, and the line without its ending.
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
