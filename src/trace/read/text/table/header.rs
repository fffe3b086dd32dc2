//! Tells from a header what each column holds.

use super::column::Column::{self, *};
use super::column::{Oddities, Scheme};
use super::published::{SPC, TENCENT};
use crate::read::Form;
use crate::read::text::fields::BLANKS;

pub const NEEDED: &str = "it must name `block` (or `lbn`), or both `offset` and `length`";

/// Names in lower case, without spaces and punctuation. Of several for one column the first wins.
const NAMES: [(Column, &str); 13] = [
    (
        Block,
        "lbn lba block blockno blocknumber blockid objid objectid",
    ),
    (Count, "count blocks blockcount"),
    (Offset, "offset"),
    (Length, "length len size bytes iosize"),
    (Sector, "sector"),
    (Sectors, "sectors nrsector nrsectors"),
    (Key, "key anonymizedkey"),
    (Pid, "pid process"),
    (Signature, "signature sig"),
    (Stream, "stream"),
    (File, "file fileid inode"),
    (
        Name,
        "path filepath pathname filename host hostname disk disknumber diskid \
         device deviceid dev volume volumeid lun asu",
    ),
    (Op, "op operation opcode iotype rw rwbs syscall type"),
];

/// The ways to give a range, best first: the columns that one needs, and one that it may have.
const RANGES: [(&[Column], Option<Column>); 5] = [
    (&[Block], Some(Count)),
    (&[Offset, Length], None),
    (&[Sector, Sectors], None),
    (&[Sector, Length], None),
    (&[Key], None),
];

pub fn scheme(cells: &[&[u8]], separator: u8) -> Result<Option<Scheme>, String> {
    let names: Vec<_> = cells.iter().map(|cell| simplified(cell)).collect();
    let (columns, repeated) = columns_named(&names);
    let known = columns.iter().flatten().count();
    // A title such as "block trace of Monday" must not pass for a header.
    if separator == BLANKS && known * 2 <= cells.len() {
        return Ok(None);
    }
    let mut scheme = Scheme {
        has_header: true,
        ..Scheme::new(Form::Csv, Form::Csv.name(), &columns)
    };
    follow_published_units(&mut scheme, &names);
    let is_given = |(needed, _): &&(&[Column], _)| needed.iter().all(|&it| scheme.has(it));
    let Some(&(needed, optional)) = RANGES.iter().find(is_given) else {
        return match known {
            3.. => Err(format!("the header lacks a column: {NEEDED}")),
            _ => Ok(None),
        };
    };
    if let Some(name) = repeated {
        return Err(format!("the header has two columns named {name}"));
    }
    for column in &mut scheme.columns {
        *column = match *column {
            Some(used) if needed.contains(&used) || Some(used) == optional => Some(used),
            // The range lies within the object.
            Some(Key) => Some(Name),
            Some(Block | Count | Offset | Length | Sector | Sectors) => None,
            other => other,
        };
    }
    Ok(Some(scheme))
}

fn simplified(cell: &[u8]) -> String {
    let letters = cell.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters
        .map(|byte| char::from(byte.to_ascii_lowercase()))
        .collect()
}

/// Also a name that matters and stands twice.
fn columns_named(names: &[String]) -> (Vec<Option<Column>>, Option<&'static str>) {
    let (mut columns, mut repeated) = (vec![None; names.len()], None);
    for (column, aliases) in NAMES {
        for alias in aliases.split(' ') {
            let mut places = (0..names.len()).filter(|&index| names[index] == alias);
            let Some(index) = places.next() else { continue };
            repeated = repeated.or(places.next().map(|_| alias));
            columns[index] = Some(column);
            if column != Name {
                break;
            }
        }
    }
    (columns, repeated)
}

/// Some public sets mean something of their own by a common name.
fn follow_published_units(scheme: &mut Scheme, names: &[String]) {
    let has = |wanted: &str| {
        wanted
            .split(' ')
            .all(|it| names.iter().any(|name| name == it))
    };
    let mut changes: &[(&str, Column)] = &[];
    if has("asu lba") {
        (scheme.name, changes) = (SPC, &[("lba", Sector)]);
    } else if has("offset size iotype volumeid") {
        changes = &[("offset", Sector), ("size", Sectors), ("iotype", IsWrite)];
        scheme.name = TENCENT;
    } else if has("iotype lun") {
        scheme.oddities = Oddities::BlankIsUnanswered;
    }
    for (name, column) in names.iter().zip(&mut scheme.columns) {
        if let Some(&(_, meant)) = changes.iter().find(|(changed, _)| changed == name) {
            *column = Some(meant);
        }
    }
}
