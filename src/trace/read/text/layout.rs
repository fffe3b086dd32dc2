//! Reads a row, knowing which field means what.

use super::column::Column::{self, *};
use super::column::is_read_or_write;
use super::detect::{header_columns, row_columns};
use super::fields::{self, BLANKS, Fields, SEPARATORS, quote};
use crate::read::{FileNote, Form, Notes, Request, Shape, Unit};

#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    pub shape: Shape,
    separator: u8,
    /// What each field holds, if it matters.
    columns: Vec<Option<Column>>,
}

impl Layout {
    /// The layout that a header or a first row implies, if the line is either.
    pub fn of(line: &[u8]) -> Result<Option<Layout>, String> {
        let mut fields = Fields::default();
        for separator in SEPARATORS {
            fields.split(line, separator);
            let cells: Vec<_> = (0..fields.filled(line))
                .map(|index| fields::text(fields.raw(line, index)))
                .collect();
            let Some((form, columns)) =
                row_columns(&cells, separator).or(header_columns(&cells, separator)?)
            else {
                continue;
            };
            let has = |wanted| columns.iter().any(|&(_, column)| column == wanted);
            let unit = if has(Block) {
                Unit::Blocks
            } else {
                Unit::Bytes
            };
            let shape = Shape {
                has_processes: has(Pid),
                has_streams: has(Stream),
                has_writes: has(Operation),
                ..Shape::plain(form, unit)
            };
            let role = |field| {
                columns
                    .iter()
                    .find(|&&(index, _)| index == field)
                    .map(|&(_, column)| column)
            };
            return Ok(Some(Layout {
                shape,
                separator,
                columns: (0..cells.len()).map(role).collect(),
            }));
        }
        Ok(None)
    }

    /// As in `# pid,file,offset,length`, which NumPy writes.
    pub fn is_commented_header(line: &[u8]) -> bool {
        let layout = Layout::of(line).ok().flatten();
        layout.is_some_and(|layout| {
            layout.has_header()
                && layout.separator != BLANKS
                && layout.columns.iter().flatten().count() > 1
        })
    }

    pub fn starts_with_name(&self) -> bool {
        self.columns.first() == Some(&Some(Name))
    }

    pub fn has_header(&self) -> bool {
        self.shape.form == Form::Csv
    }

    /// The quick way through a row as programs write it, with no quotes, padding or mistakes. Returns the
    /// request and the row's length with its ending, or `None` to leave the row to [`Self::parse`].
    #[inline]
    pub fn parse_plain(&self, text: &[u8]) -> Option<(Request, usize)> {
        if !text.first()?.is_ascii_digit() {
            return None;
        }
        let mut request = ONE_BLOCK;
        let mut at = 0;
        for (index, &column) in self.columns.iter().enumerate() {
            if index > 0 {
                at += (*text.get(at)? == self.separator).then_some(1)?;
            }
            let rest = &text[at..];
            let length = match column {
                None | Some(Name | Operation) => {
                    let is_plain = |&byte: &u8| {
                        byte.is_ascii_graphic() && byte != b'"' && byte != self.separator
                    };
                    let length = rest
                        .iter()
                        .take(MAX_PLAIN_FIELD)
                        .position(|byte| !is_plain(byte))?;
                    self.set_text(&mut request, column, &rest[..length]).ok()?;
                    length
                }
                Some(column) => {
                    let (number, length) = fields::leading_digits(rest);
                    set_number(&mut request, column, number).ok()?;
                    length
                }
            };
            at += (length > 0).then_some(length)?;
        }
        match text[at..] {
            [b'\n', ..] => Some((request, at + 1)),
            [b'\r', b'\n', ..] => Some((request, at + 2)),
            _ => None,
        }
    }

    pub fn parse(
        &self,
        line: &[u8],
        fields: &mut Fields,
        notes: Option<&mut Notes>,
    ) -> Result<Request, String> {
        fields.split(line, self.separator);
        let (found, width) = (fields.filled(line), self.columns.len());
        if fields.len() < width || found > width {
            let form = self.shape.form.name();
            return Err(format!(
                "{} has {found} fields, but rows of this {form} trace have {width}",
                quote(line)
            ));
        }
        let mut request = ONE_BLOCK;
        for (index, &column) in self.columns.iter().enumerate() {
            let Some(column) = column else { continue };
            let field = fields.raw(line, index);
            match column {
                Name | Operation => self.set_text(&mut request, Some(column), fields::text(field)),
                _ => fields::number(field)
                    .and_then(|number| set_number(&mut request, column, number)),
            }
            .map_err(|why| {
                format!(
                    "the {} {} {why}",
                    format!("{column:?}").to_lowercase(),
                    quote(field)
                )
            })?;
        }
        if let Some(notes) = notes.filter(|_| self.has_names()) {
            let names = (0..width).filter(|&index| self.columns[index] == Some(Name));
            let names = names.map(|index| fields::text(fields.raw(line, index)));
            let note = || FileNote {
                path: names.collect::<Vec<_>>().join(&b':'),
                size: 0,
            };
            notes.files.entry(request.file).or_insert_with(note);
        }
        Ok(request)
    }

    pub fn has_names(&self) -> bool {
        self.columns.contains(&Some(Name))
    }

    #[inline]
    fn set_text(
        &self,
        request: &mut Request,
        column: Option<Column>,
        text: &[u8],
    ) -> Result<(), &'static str> {
        match column {
            // FNV-1a, with an end mark: converted traces hold these numbers, so they must never change.
            Some(Name) => {
                let step =
                    |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
                request.file = text
                    .iter()
                    .chain(&[0xff])
                    .fold(request.file ^ 0xcbf2_9ce4_8422_2325, step);
            }
            Some(Operation) if self.shape.form == Form::Msr && !is_read_or_write(text) => {
                return Err("is neither Read nor Write");
            }
            Some(Operation) => request.is_write = is_write(text),
            _ => {}
        }
        Ok(())
    }
}

const MAX_PLAIN_FIELD: usize = 256;

const ONE_BLOCK: Request = Request {
    pid: 0,
    signature: 0,
    file: 0,
    stream: 0,
    start: 0,
    length: 1,
    is_write: false,
};

#[inline]
fn set_number(request: &mut Request, column: Column, number: u64) -> Result<(), &'static str> {
    let small = || u32::try_from(number).map_err(|_| "does not fit in 32 bits");
    match column {
        Block | Offset => request.start = number,
        Count | Length => request.length = number,
        Pid => request.pid = small()?,
        Signature => request.signature = number,
        Stream => request.stream = small()?,
        File => request.file ^= number,
        Name | Operation => {}
    }
    Ok(())
}

/// By name, or by SCSI operation code as CloudPhysics gives it.
fn is_write(operation: &[u8]) -> bool {
    ["write", "w", "0a", "2a", "8a", "aa"]
        .iter()
        .any(|name| operation.eq_ignore_ascii_case(name.as_bytes()))
}
