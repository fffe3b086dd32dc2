//! The bytes of a trace: buffered, decompressed, and for text in one encoding.

use std::io::{self, Read};

use super::{Error, Place};

/// How much is looked at to tell a form.
pub const HEAD_BYTES: usize = 4096;
const BUFFER_BYTES: usize = 256 << 10;

/// A buffer that, unlike `BufReader`, can look ahead as far as asked even on a pipe.
pub struct Input {
    source: Box<dyn Read + Send>,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    ended: bool,
}

impl Input {
    pub fn new(source: impl Read + Send + 'static) -> Input {
        Input {
            source: Box::new(source),
            buffer: vec![0; BUFFER_BYTES].into(),
            start: 0,
            end: 0,
            ended: false,
        }
    }

    /// The next `count` bytes, or all that are left.
    #[inline]
    pub fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        if self.end - self.start < count && !self.ended {
            self.refill(count)?;
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + count)])
    }

    #[inline]
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Moves past `count` bytes that were peeked, and returns them.
    #[inline]
    pub fn advance(&mut self, count: usize) -> &[u8] {
        self.start += count;
        &self.buffer[self.start - count..self.start]
    }

    #[cold]
    fn refill(&mut self, count: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < count && !self.ended {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ended = true,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Undoes one layer of gzip or zstd. `is_trace` knows the forms that may start like any magic number.
    pub fn decompressed(mut self, is_trace: fn(&[u8]) -> bool) -> Result<Input, Error> {
        let head = self.peek(HEAD_BYTES)?;
        if is_trace(head) {
            return Ok(self);
        }
        let mut input = match packing(head) {
            None => return Ok(self),
            Some(name @ "gzip") => {
                Input::new(Decoder(name, flate2::read::MultiGzDecoder::new(self)))
            }
            Some(name @ "zstd") => Input::new(Decoder(name, zstd::Decoder::new(self)?)),
            Some(name) => {
                let cause = format!(
                    "this is {name} data; unpack it first (gzip and zstd are read directly)"
                );
                return Err(Error::new(Place::Whole, cause));
            }
        };
        let head = input.peek(HEAD_BYTES)?;
        match packing(head).filter(|_| !is_trace(head)) {
            Some(name) => Err(Error::new(
                Place::Whole,
                format!("there is {name} data inside; unpack it first"),
            )),
            None => Ok(input),
        }
    }

    /// Converts UTF-16 and UTF-32, and drops a byte-order mark. Code pages pass: digits are the same in all.
    pub fn into_utf8(mut self) -> Result<Input, Error> {
        let (width, big_endian) = match self.peek(4)? {
            [0xff, 0xfe, 0, 0] => (4, false),
            [0, 0, 0xfe, 0xff] => (4, true),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => (2, false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => (2, true),
            _ => (1, false),
        };
        let mut input = if width == 1 {
            self
        } else {
            Input::new(WideText {
                input: self,
                width,
                big_endian,
            })
        };
        if input.peek(3)? == "\u{feff}".as_bytes() {
            input.advance(3);
        }
        if input.peek(HEAD_BYTES)?.contains(&0) {
            return Err(Error::new(
                Place::Whole,
                "not a trace: binary data that is neither pcc's nor oracleGeneral",
            ));
        }
        Ok(input)
    }
}

impl Read for Input {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.peek(1)?;
        let count = into.len().min(self.buffered().len());
        into[..count].copy_from_slice(self.advance(count));
        Ok(count)
    }
}

fn packing(head: &[u8]) -> Option<&'static str> {
    match head {
        [0x1f, 0x8b, 8, ..] => Some("gzip"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some("zstd"),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some("xz"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some("bzip2"),
        [b'P', b'K', 3, 4, ..] => Some("zip or spreadsheet"),
        _ if head.get(257..262) == Some(b"ustar") => Some("tar"),
        _ => None,
    }
}

/// Names the compression in a decoder's errors.
struct Decoder<R>(&'static str, R);

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.1.read(into).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("the {} data is damaged or cut short: {error}", self.0),
            )
        })
    }
}

/// UTF-16 or UTF-32, read as UTF-8.
struct WideText {
    input: Input,
    width: usize,
    big_endian: bool,
}

impl WideText {
    fn next_unit(&mut self) -> io::Result<Option<u32>> {
        match self.input.peek(self.width)?.len() {
            0 => return Ok(None),
            left if left < self.width => {
                return Err(io::Error::other(
                    "the text ends in the middle of a character",
                ));
            }
            _ => {}
        }
        let bytes = self.input.advance(self.width).iter();
        let join = |unit, &byte| unit << 8 | u32::from(byte);
        Ok(Some(if self.big_endian {
            bytes.fold(0, join)
        } else {
            bytes.rfold(0, join)
        }))
    }
}

impl Read for WideText {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while into.len() - filled >= 4
            && let Some(mut unit) = self.next_unit()?
        {
            if (0xd800..0xdc00).contains(&unit) {
                unit = 0x10000 + ((unit & 0x3ff) << 10 | self.next_unit()?.unwrap_or(0) & 0x3ff);
            }
            let character = char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER);
            filled += character.encode_utf8(&mut into[filled..]).len();
        }
        Ok(filled)
    }
}
