//! Splits a row, knowing which field means what.

use super::column::{Column, Row, Scheme};
use super::{header, published};
use crate::read::text::fields::{self, Fields, SEPARATORS, quote};
use crate::read::text::filler::is_spreadsheet_error;
use crate::read::text::operation::Operation;

const MAX_PLAIN_FIELD: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    pub scheme: Scheme,
    pub separator: u8,
}

/// A line's fields without padding and quotes, up to the last that holds something.
pub fn cells(line: &[u8], separator: u8) -> Vec<&[u8]> {
    let mut fields = Fields::default();
    fields.split(line, separator);
    (0..fields.filled(line))
        .map(|index| fields::text(fields.raw(line, index)))
        .collect()
}

/// A number that a spreadsheet has spoilt must not pass for a name.
pub fn is_file_name(text: &[u8]) -> bool {
    !text.is_empty()
        && fields::number(text).is_err()
        && !fields::is_numeric(text)
        && !is_spreadsheet_error(text)
}

impl Layout {
    /// The layout that a header or a first row implies, if the line is either.
    pub fn of(line: &[u8]) -> Result<Option<Layout>, String> {
        for separator in SEPARATORS {
            let cells = cells(line, separator);
            let scheme = match published::scheme(&cells, separator) {
                None => header::scheme(&cells, separator)?,
                published => published,
            };
            if let Some(scheme) = scheme {
                return Ok(Some(Layout { scheme, separator }));
            }
        }
        Ok(None)
    }

    /// The quick way through a row as programs write it, with no quotes, padding or mistakes. Returns
    /// it and its length with its ending, or `None` to leave the row to [`Self::parse`].
    #[inline]
    pub fn parse_plain(&self, text: &[u8]) -> Option<(Row, usize)> {
        if !text.first()?.is_ascii_digit() {
            return None;
        }
        let (mut row, mut at) = (Row::new(), 0);
        for (index, &column) in self.scheme.columns.iter().enumerate() {
            if index > 0 {
                at += (*text.get(at)? == self.separator).then_some(1)?;
            }
            let rest = &text[at..];
            let length = match column {
                Some(column) if !column.is_text() => {
                    let (number, length) = fields::leading_digits(rest);
                    row.set_number(column, number).ok()?;
                    length
                }
                _ => {
                    let is_plain = |&byte: &u8| {
                        byte.is_ascii_graphic() && byte != b'"' && byte != self.separator
                    };
                    let length = rest
                        .iter()
                        .take(MAX_PLAIN_FIELD)
                        .position(|byte| !is_plain(byte))?;
                    if let Some(column) = column {
                        row.set_text(column, &rest[..length]);
                    }
                    length
                }
            };
            at += (length > 0).then_some(length)?;
        }
        match text[at..] {
            [b'\n', ..] => Some((row, at + 1)),
            [b'\r', b'\n', ..] => Some((row, at + 2)),
            _ => None,
        }
    }

    /// Leaves the row's fields in `fields`.
    pub fn parse(&self, line: &[u8], fields: &mut Fields) -> Result<Row, String> {
        let Scheme {
            name,
            columns,
            is_open_ended,
            ..
        } = &self.scheme;
        fields.split(line, self.separator);
        // Twitter's keys are not quoted, and may hold commas.
        if *name == published::TWITTER && self.separator == b',' {
            let extra = fields.filled(line).saturating_sub(columns.len());
            if extra > 0 && Operation::named(fields.raw(line, 5 + extra)) != Operation::Unknown {
                fields.join(1, extra);
            }
        }
        let (found, width) = (fields.filled(line), columns.len());
        if fields.len() < width || (found > width && !is_open_ended) {
            let line = quote(line);
            return Err(format!(
                "{line} has {found} fields, but rows of this {name} trace have {width}"
            ));
        }
        let mut row = Row::new();
        for (index, &column) in columns.iter().enumerate() {
            let Some(column) = column else { continue };
            let field = fields.raw(line, index);
            let text = fields::text(field);
            if column.is_text() || (column == Column::File && is_file_name(text)) {
                row.set_text(column, text);
            } else {
                fields::number(field)
                    .and_then(|number| row.set_number(column, number))
                    .map_err(|why| format!("the {} {} {why}", column.noun(), quote(field)))?;
            }
        }
        Ok(row)
    }
}
