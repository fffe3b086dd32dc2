//! Tells a text form from its first line.

use super::column::Column::{self, *};
use super::column::is_read_or_write;
use super::fields::{self, BLANKS, quote};
use crate::read::Form;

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

type Columns = (Form, Vec<(usize, Column)>);

/// The forms that have no header.
pub fn row_columns(cells: &[&[u8]], separator: u8) -> Option<Columns> {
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

pub fn header_columns(cells: &[&[u8]], separator: u8) -> Result<Option<Columns>, String> {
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
