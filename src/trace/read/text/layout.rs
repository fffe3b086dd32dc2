//! Which field of a row means what.

use std::hash::{DefaultHasher, Hasher};

use super::fields::{self, BLANKS, Fields, SEPARATORS, quote};
use crate::read::{FileNote, Form, Notes, Request, Shape, Unit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Column {
    Block,
    Count,
    Offset,
    Length,
    Pid,
    Signature,
    Stream,
    File,
    /// A path, host or disk. All of a row's together name its file.
    Name,
    Operation,
}

use Column::*;

/// Header names in lower case, without spaces and punctuation. Of several for one column the first wins.
const HEADERS: [(Column, &[&str]); 10] = [
    (
        Block,
        &[
            "lbn",
            "lba",
            "block",
            "blockno",
            "blocknumber",
            "blockid",
            "objid",
            "objectid",
        ],
    ),
    (Count, &["count", "blocks", "blockcount"]),
    (Offset, &["offset"]),
    (Length, &["length", "len", "size", "bytes"]),
    (Pid, &["pid", "process"]),
    (Signature, &["signature", "sig"]),
    (Stream, &["stream"]),
    (File, &["file", "fileid", "inode"]),
    (
        Name,
        &["path", "filename", "host", "hostname", "disk", "disknumber"],
    ),
    (Operation, &["op", "operation", "type"]),
];

#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    pub shape: Shape,
    separator: u8,
    width: usize,
    columns: Vec<(usize, Column)>,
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
            return Ok(Some(Layout {
                shape,
                separator,
                width: cells.len(),
                columns,
            }));
        }
        Ok(None)
    }

    /// As in `# pid,file,offset,length`, which NumPy writes.
    pub fn is_commented_header(line: &[u8]) -> bool {
        let layout = Layout::of(line).ok().flatten();
        layout.is_some_and(|layout| {
            layout.has_header() && layout.separator != BLANKS && layout.columns.len() > 1
        })
    }

    pub fn starts_with_name(&self) -> bool {
        self.columns.contains(&(0, Name))
    }

    pub fn has_header(&self) -> bool {
        self.shape.form == Form::Csv
    }

    #[inline]
    pub fn parse(
        &self,
        line: &[u8],
        fields: &mut Fields,
        notes: Option<&mut Notes>,
    ) -> Result<Request, String> {
        let mut request = Request {
            length: 1,
            ..Request::default()
        };
        if self.width == 1
            && let Ok(start) = fields::number(line)
        {
            return Ok(Request { start, ..request });
        }
        fields.split(line, self.separator);
        if fields.len() < self.width
            || (fields.len() > self.width && fields.filled(line) > self.width)
        {
            let (found, form) = (fields.filled(line), self.shape.form.name());
            return Err(format!(
                "{} has {found} fields, but rows of this {form} trace have {}",
                quote(line),
                self.width
            ));
        }
        let mut name = Vec::new();
        for &(index, column) in &self.columns {
            let field = fields.raw(line, index);
            let complain = |why| {
                format!(
                    "the {} {} {why}",
                    format!("{column:?}").to_lowercase(),
                    quote(field)
                )
            };
            let number = || fields::number(field).map_err(complain);
            let small_number =
                || u32::try_from(number()?).map_err(|_| complain("does not fit in 32 bits"));
            match column {
                Block | Offset => request.start = number()?,
                Count | Length => request.length = number()?,
                Pid => request.pid = small_number()?,
                Signature => request.signature = number()?,
                Stream => request.stream = small_number()?,
                File => request.file = number()?,
                Name => {
                    name.extend((!name.is_empty()).then_some(b':'));
                    name.extend(fields::text(field));
                }
                Operation
                    if self.shape.form == Form::Msr && !is_read_or_write(fields::text(field)) =>
                {
                    return Err(complain("is neither Read nor Write"));
                }
                Operation => request.is_write = is_write(fields::text(field)),
            }
        }
        if !name.is_empty() {
            let mut hasher = DefaultHasher::new();
            hasher.write(&name);
            request.file ^= hasher.finish();
            if let Some(notes) = notes {
                notes.files.entry(request.file).or_insert(FileNote {
                    path: name,
                    size: 0,
                });
            }
        }
        Ok(request)
    }
}

type Columns = (Form, Vec<(usize, Column)>);

/// The forms that have no header.
fn row_columns(cells: &[&[u8]], separator: u8) -> Option<Columns> {
    let numbers = cells.iter().all(|cell| fields::number(cell).is_ok());
    // With commas, four numbers are more likely a CSV that lost its header.
    let blanks = separator == BLANKS || separator == b'\t';
    match cells {
        [_] if numbers => Some((Form::BlockList, vec![(0, Block)])),
        [_, _, _, _] if numbers && blanks => Some((Form::Lis, vec![(0, Block), (1, Count)])),
        [_, _, _, operation, _, _, _] if is_read_or_write(operation) => Some((
            Form::Msr,
            vec![
                (1, Name),
                (2, Name),
                (3, Operation),
                (4, Offset),
                (5, Length),
            ],
        )),
        _ => None,
    }
}

fn header_columns(cells: &[&[u8]], separator: u8) -> Result<Option<Columns>, String> {
    let simplify = |cell: &&[u8]| {
        cell.iter()
            .filter(|byte| byte.is_ascii_alphanumeric())
            .map(|&byte| char::from(byte.to_ascii_lowercase()))
            .collect()
    };
    let names: Vec<String> = cells.iter().map(simplify).collect();
    let mut columns = Vec::new();
    let mut repeated = None;
    for (column, aliases) in HEADERS {
        for alias in aliases {
            let mut places = (0..names.len()).filter(|&index| names[index] == *alias);
            let Some(index) = places.next() else { continue };
            repeated = repeated.or(places.next().map(|_| alias));
            columns.push((index, column));
            if column != Name {
                break;
            }
        }
    }
    let has = |wanted| columns.iter().any(|&(_, column)| column == wanted);
    // A title such as "block trace of Monday" must not pass for a header.
    let is_prose = separator == BLANKS && columns.len() * 2 <= cells.len();
    let unused = match (has(Block), has(Offset) && has(Length)) {
        _ if is_prose => return Ok(None),
        (true, _) => [Offset, Length],
        (false, true) => [Block, Count],
        (false, false) if columns.len() >= 3 => {
            return Err(format!("the header lacks a column: {NEEDED}"));
        }
        (false, false) => return Ok(None),
    };
    if let Some(name) = repeated {
        return Err(format!("the header has two columns named {name}"));
    }
    columns.retain(|(_, column)| !unused.contains(column));
    Ok(Some((Form::Csv, columns)))
}

const NEEDED: &str = "it must name `block` (or `lbn`), or both `offset` and `length`";

/// Why a line that starts no known form is refused.
pub fn unknown(line: &[u8]) -> String {
    format!(
        "{} is not a block number, an ARC or MSR row, or a CSV header ({NEEDED})",
        quote(line)
    )
}

fn is_read_or_write(operation: &[u8]) -> bool {
    operation.eq_ignore_ascii_case(b"read") || operation.eq_ignore_ascii_case(b"write")
}

/// By name, or by SCSI operation code as CloudPhysics gives it.
fn is_write(operation: &[u8]) -> bool {
    ["write", "w", "0a", "2a", "8a", "aa"]
        .iter()
        .any(|name| operation.eq_ignore_ascii_case(name.as_bytes()))
}
