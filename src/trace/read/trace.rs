//! Opens a trace of any known form.

use std::io;

use super::input::{self, Input};
use super::{Error, Form, Notes, Place, Request, Shape, Unit, native, oracle, text};

enum Reader {
    Native(Box<native::Reader>),
    Oracle(oracle::Reader),
    Text(Box<text::Reader>),
}

/// A trace being read from front to back, in constant memory unless notes are kept.
pub struct Trace {
    reader: Reader,
    shape: Shape,
    notes: Option<Notes>,
}

impl Trace {
    /// Tells the compression and the form from the content.
    pub fn open(source: impl io::Read + Send + 'static) -> Result<Trace, Error> {
        let mut input = Input::new(source).decompressed(oracle::recognises)?;
        let head = input.peek(input::HEAD_BYTES)?;
        let (reader, shape) = if head.is_empty() {
            return Err(Error::new(Place::Whole, "the trace is empty"));
        } else if native::recognises(head) {
            let shape = native::shape(head);
            (Reader::Native(Box::new(native::Reader::new(input))), shape)
        } else if oracle::recognises(head) {
            (
                Reader::Oracle(oracle::Reader::new(input)),
                Shape::plain(Form::OracleGeneral, Unit::Blocks),
            )
        } else {
            let reader = text::Reader::new(input.into_utf8()?)?;
            let shape = reader.shape();
            (Reader::Text(Box::new(reader)), shape)
        };
        Ok(Trace {
            reader,
            shape,
            notes: None,
        })
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The form as people call it. This tells apart the forms that are all [`Form::Csv`].
    pub fn form_name(&self) -> &'static str {
        match &self.reader {
            Reader::Text(reader) => reader.form_name(),
            _ => self.shape.form.name(),
        }
    }

    /// For a caller that tells reads from writes. Otherwise an unknown operation is a read, with a warning.
    pub fn refuse_unknown_operations(&mut self) {
        if let Reader::Text(reader) = &mut self.reader {
            reader.refuse_unknown_operations();
        }
    }

    /// Collects the names that the trace holds from here on.
    pub fn keep_notes(&mut self) {
        self.notes.get_or_insert_default();
    }

    /// The notes met so far, if they are kept.
    pub fn notes(&self) -> Option<&Notes> {
        self.notes.as_ref()
    }

    pub fn into_notes(self) -> Notes {
        self.notes.unwrap_or_default()
    }

    #[inline]
    pub fn next_request(&mut self) -> Result<Option<Request>, Error> {
        match &mut self.reader {
            Reader::Native(reader) => reader.next_request(self.notes.as_mut()),
            Reader::Oracle(reader) => reader.next_request(),
            Reader::Text(reader) => reader.next_request(self.notes.as_mut()),
        }
    }

    /// Where the last request stands.
    pub fn place(&self) -> Place {
        match &self.reader {
            Reader::Native(reader) => reader.place(),
            Reader::Oracle(reader) => reader.place(),
            Reader::Text(reader) => reader.place(),
        }
    }

    /// What was passed over or assumed so far, such as columns, operations, or chunks cut short.
    pub fn warning(&self) -> Option<String> {
        match &self.reader {
            Reader::Native(reader) => reader.warning(),
            Reader::Oracle(_) => None,
            Reader::Text(reader) => reader.warning(),
        }
    }
}
