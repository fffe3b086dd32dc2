//! Traces of rows and columns. A `header` names the columns, or the first row shows one of the
//! `published` forms; the `layout` that follows from either splits each row.

mod column;
mod header;
mod layout;
mod published;

use column::{Column, Oddities};
pub use header::NEEDED;
use layout::Layout;

use super::fields::{self, BLANKS, Fields, SEPARATORS, quote};
use super::filler::{is_filler, is_total};
use super::intake::Intake;
use super::lines::MAX_LINE_BYTES;
use super::names;
use super::operation::Operation;
use crate::read::{Form, Notes, Request, Shape, Unit};

pub const NOT_ARC: &str = "these rows of four numbers do not fit ARC's form, whose last counts the \
    requests; add a header that names the columns";

pub struct Table {
    layout: Layout,
    header: Option<Vec<u8>>,
    fields: Fields,
    has_names: bool,
}

/// As in `# pid,file,offset,length`, which NumPy writes.
pub fn is_commented_header(line: &[u8]) -> bool {
    Layout::of(line)
        .ok()
        .flatten()
        .is_some_and(|Layout { scheme, separator }| {
            scheme.has_header && separator != BLANKS && scheme.columns.iter().flatten().count() > 1
        })
}

/// The whole lines of a text that may be cut short, but for fillers.
fn lines_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split_inclusive(|byte| b"\r\n".contains(byte));
    let is_whole = move |line: &&[u8]| {
        text.len() < MAX_LINE_BYTES || line.ends_with(b"\n") || line.ends_with(b"\r")
    };
    lines
        .filter(is_whole)
        .map(fields::trim)
        .filter(|line| !is_filler(line))
}

/// What may be wrong with a line that starts no known form. `ahead` is the text after it.
pub fn flaw(line: &[u8], ahead: &[u8]) -> Option<String> {
    let next = lines_of(ahead).next();
    let layout = next.and_then(|next| Layout::of(next).ok()?);
    if let Some(layout) = layout.filter(|layout| !layout.scheme.has_header) {
        let cause = layout.parse(line, &mut Fields::default()).err();
        let cause = cause.unwrap_or("one of its fields is not as that form has it".into());
        return Some(format!(
            "the next line is in the {} form, but {cause}",
            layout.scheme.name
        ));
    }
    let rows = SEPARATORS.map(|separator| layout::cells(line, separator));
    let cells = rows
        .into_iter()
        .filter(|cells| cells.len() > 1)
        .max_by_key(Vec::len)?;
    let spoilt = cells
        .into_iter()
        .find(|cell| fields::is_numeric(cell) && fields::number(cell).is_err())?;
    fields::number_for("field", spoilt).err()
}

impl Table {
    /// `None` unless the line is a header, or a row of a form that needs none.
    pub fn starting_with(
        line: &[u8],
        ahead: &[u8],
        intake: &mut Intake,
    ) -> Result<Option<Table>, String> {
        let Some(layout) = Layout::of(line)? else {
            return Ok(None);
        };
        if layout.scheme.form == Form::Lis {
            let last_two = |row| match layout::cells(row, layout.separator)[..] {
                [_, _, third, fourth] => {
                    Some([fields::number(third).ok()?, fields::number(fourth).ok()?])
                }
                _ => None,
            };
            if !published::is_arc(
                [line]
                    .into_iter()
                    .chain(lines_of(ahead))
                    .map_while(last_two),
            ) {
                return Err(NOT_ARC.into());
            }
        }
        let header = layout.scheme.has_header.then(|| line.to_vec());
        let headings = header
            .iter()
            .flat_map(|it| layout::cells(it, layout.separator));
        let ignored: Vec<_> = (headings.zip(&layout.scheme.columns))
            .filter(|(_, column)| column.is_none())
            .map(|(heading, _)| quote(heading))
            .collect();
        if !ignored.is_empty() {
            let plural = if ignored.len() == 1 { "" } else { "s" };
            intake.remark(format!("ignored the column{plural} {}", ignored.join(", ")));
        }
        Ok(Some(Table {
            has_names: layout.scheme.has(Column::Name),
            layout,
            header,
            fields: Fields::default(),
        }))
    }

    /// Whether the line above a first row is no title, but a damaged row or a header in unknown
    /// words. A form that is told by little more than its width is then no safe guess.
    pub fn could_have_header(&self, above: &[u8]) -> bool {
        let Layout { scheme, separator } = &self.layout;
        let is_evident = scheme.has_header || matches!(scheme.form, Form::BlockList | Form::Msr);
        !is_evident
            && *separator != BLANKS
            && layout::cells(above, *separator).len() >= scheme.columns.len()
    }

    pub fn name(&self) -> &'static str {
        self.layout.scheme.name
    }

    pub fn shape(&self) -> Shape {
        let scheme = &self.layout.scheme;
        let unit = match scheme.has(Column::Block) || scheme.has(Column::Key) {
            true => Unit::Blocks,
            false => Unit::Bytes,
        };
        Shape {
            has_processes: scheme.has(Column::Pid),
            has_streams: scheme.has(Column::Stream),
            has_writes: scheme.has(Column::Op) || scheme.has(Column::IsWrite),
            ..Shape::plain(scheme.form, unit)
        }
    }

    /// Whether a plain row can have a name to note.
    #[inline]
    pub fn has_names(&self) -> bool {
        self.has_names
    }

    /// A plain read or write at the start of `text`, and its length. All else is for [`Self::read`].
    #[inline]
    pub fn read_plain(&self, text: &[u8]) -> Option<(Request, usize)> {
        let (row, length) = self.layout.parse_plain(text)?;
        let is_write = row.operation == Operation::Write;
        (is_write || row.operation == Operation::Read).then_some((
            Request {
                is_write,
                ..row.request
            },
            length,
        ))
    }

    pub fn read(
        &mut self,
        line: &[u8],
        intake: &mut Intake,
        notes: Option<&mut Notes>,
    ) -> Result<(), String> {
        // Files joined by `cat` repeat their header.
        if self.header.as_deref().map(fields::trim) == Some(fields::trim(line)) {
            return Ok(());
        }
        let first = self.layout.scheme.columns[0];
        if is_total(line) && !matches!(first, Some(Column::Name | Column::Key)) {
            return Err("a row of totals is not a request; remove it".into());
        }
        let row = match self.layout.parse(line, &mut self.fields) {
            Ok(row) => row,
            Err(_) if self.is_header_in_other_spelling(line) => return Ok(()),
            Err(cause) => return Err(cause),
        };
        let mut parts = self
            .texts(line)
            .filter_map(|(column, text)| {
                (column == Column::Name || (column == Column::File && layout::is_file_name(text)))
                    .then_some(text)
            })
            .peekable();
        if notes.is_some() && parts.peek().is_some() {
            names::note(notes, row.request.file, || {
                parts.collect::<Vec<_>>().join(&b':')
            });
        }
        let operation = self
            .texts(line)
            .find(|(column, _)| matches!(column, Column::Op | Column::IsWrite));
        let name = operation.map_or(&[][..], |(_, name)| name);
        match (row.operation, self.layout.scheme.oddities) {
            (Operation::Unknown, Oddities::Refused) => Err(format!(
                "the operation {} is neither a read nor a write",
                quote(name)
            )),
            (Operation::Unknown, Oddities::BlankIsUnanswered) if name.is_empty() => {
                intake.count("requests that got no response were left out");
                Ok(())
            }
            _ => intake.take(row.request, row.operation, name),
        }
    }

    /// The fields that matter in the row that was parsed last.
    fn texts<'a>(&self, line: &'a [u8]) -> impl Iterator<Item = (Column, &'a [u8])> {
        let columns = self.layout.scheme.columns.iter().enumerate();
        columns.filter_map(|(index, &column)| {
            Some((column?, fields::text(self.fields.raw(line, index))))
        })
    }

    fn is_header_in_other_spelling(&self, line: &[u8]) -> bool {
        self.header.is_some() && Layout::of(line).is_ok_and(|it| it.as_ref() == Some(&self.layout))
    }
}
