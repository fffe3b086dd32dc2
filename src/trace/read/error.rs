//! Why a trace cannot be read, and where.

use std::{fmt, io};

/// A position in a trace, after decompression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Whole,
    Line(u64),
    Record(u64),
    Byte(u64),
}

#[derive(Debug)]
pub struct Error {
    pub place: Place,
    pub cause: String,
}

impl Error {
    #[cold]
    pub(super) fn new(place: Place, cause: impl Into<String>) -> Error {
        Error {
            place,
            cause: cause.into(),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        Error::new(Place::Whole, error.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.place {
            Place::Whole => {}
            Place::Line(line) => write!(f, "line {line}: ")?,
            Place::Record(record) => write!(f, "record {record}: ")?,
            Place::Byte(byte) => write!(f, "byte {byte}: ")?,
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Error {}
