//! What a field of a row can mean, and what it adds to the row's request.

use crate::read::text::operation::Operation;
use crate::read::text::{fields, names};
use crate::read::{Form, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Block,
    Count,
    /// In bytes, like `Length`.
    Offset,
    Length,
    /// In 512 bytes, like `Sectors`.
    Sector,
    Sectors,
    /// An object's name, which stands for one block.
    Key,
    Pid,
    Signature,
    Stream,
    /// A number or a name.
    File,
    /// A path, host or disk. All of a row's together name its file.
    Name,
    Op,
    /// Tencent's operation: 0 reads and 1 writes.
    IsWrite,
}

/// What a form makes of an operation that it should not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oddities {
    Unknown,
    Refused,
    /// SYSTOR leaves it blank where a request got no response.
    BlankIsUnanswered,
}

/// A form, as a header or a first row reveals it.
#[derive(Debug, PartialEq, Eq)]
pub struct Scheme {
    pub form: Form,
    pub name: &'static str,
    /// What each field holds, if it matters.
    pub columns: Vec<Option<Column>>,
    pub has_header: bool,
    pub oddities: Oddities,
    /// Whether rows may have further fields.
    pub is_open_ended: bool,
}

impl Scheme {
    pub fn new(form: Form, name: &'static str, columns: &[Option<Column>]) -> Scheme {
        Scheme {
            form,
            name,
            columns: columns.into(),
            has_header: false,
            oddities: Oddities::Unknown,
            is_open_ended: false,
        }
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }
}

pub struct Row {
    pub request: Request,
    pub operation: Operation,
}

impl Row {
    /// A read of one block.
    #[inline]
    pub fn new() -> Row {
        let request = Request {
            length: 1,
            ..Request::default()
        };
        Row {
            request,
            operation: Operation::Read,
        }
    }

    #[inline]
    pub fn set_number(&mut self, column: Column, number: u64) -> Result<(), &'static str> {
        let small = || u32::try_from(number).map_err(|_| "does not fit in 32 bits");
        let in_bytes = || {
            number
                .checked_mul(512)
                .ok_or("does not fit in 64 bits as bytes")
        };
        let request = &mut self.request;
        match column {
            Column::Block | Column::Offset => request.start = number,
            Column::Count | Column::Length => request.length = number,
            Column::Sector => request.start = in_bytes()?,
            Column::Sectors => request.length = in_bytes()?,
            Column::Pid => request.pid = small()?,
            Column::Signature => request.signature = number,
            Column::Stream => request.stream = small()?,
            Column::File => request.file ^= number,
            _ => {}
        }
        Ok(())
    }

    #[inline]
    pub fn set_text(&mut self, column: Column, text: &[u8]) {
        match column {
            Column::Name | Column::File => {
                self.request.file = names::number(self.request.file, without_point_zero(text))
            }
            Column::Key => self.request.start = names::number(0, text),
            Column::IsWrite if fields::number(text) == Ok(0) => self.operation = Operation::Read,
            Column::IsWrite if fields::number(text) == Ok(1) => self.operation = Operation::Write,
            Column::Op | Column::IsWrite => self.operation = Operation::named(text),
            _ => {}
        }
    }
}

/// A data frame writes device 3 as `3.0`.
#[inline]
fn without_point_zero(name: &[u8]) -> &[u8] {
    let digits = name.strip_suffix(b".0");
    digits
        .filter(|it| it.iter().all(u8::is_ascii_digit))
        .unwrap_or(name)
}

impl Column {
    #[inline]
    pub fn is_text(self) -> bool {
        matches!(
            self,
            Column::Name | Column::Key | Column::Op | Column::IsWrite
        )
    }

    /// As an error names it.
    pub fn noun(self) -> String {
        match self {
            Column::Op | Column::IsWrite => "operation".into(),
            _ => format!("{self:?}").to_lowercase(),
        }
    }
}
