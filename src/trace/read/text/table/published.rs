//! The published forms that have no header, told from their first row.

use super::column::Column::*;
use super::column::{Oddities, Scheme};
use crate::read::Form;
use crate::read::text::fields::{self, BLANKS, is_numeric};
use crate::read::text::operation::{Operation, memcached};

pub const SPC: &str = "SPC";
pub const TENCENT: &str = "Tencent CBS";
pub const TWITTER: &str = "Twitter";

/// Seconds since 1970, from 2001 on: more than any pid, file number or count of seconds in a run.
const UNIX_TIMES: std::ops::Range<u64> = 1_000_000_000..1 << 32;
/// Tells SPC's first field from a time or an offset.
const MAX_ASU: u64 = 1 << 16;

pub fn scheme(cells: &[&[u8]], separator: u8) -> Option<Scheme> {
    let number = |cell: &[u8]| fields::number(cell).ok();
    let numbers = |cells: &[&[u8]]| cells.iter().all(|cell| number(cell).is_some());
    let is_letter = |cell: &[u8]| matches!(cell, b"R" | b"r" | b"W" | b"w");
    let is_word = |cell: &[u8]| {
        cell.len() > 3 && matches!(Operation::named(cell), Operation::Read | Operation::Write)
    };
    let is_command =
        |cell: &[u8]| memcached(&String::from_utf8_lossy(cell).to_lowercase()).is_some();
    let csv = |name, columns: &[_]| Scheme::new(Form::Csv, name, columns);
    let released = |form: Form, columns: &[_]| Scheme::new(form, form.name(), columns);
    let [name, op, offset, length] = [Name, Op, Offset, Length].map(Some);
    Some(match *cells {
        [_] if numbers(cells) => released(Form::BlockList, &[Some(Block)]),
        // With commas, four numbers are more likely a CSV that lost its header.
        [_, _, _, _] if numbers(cells) && [BLANKS, b'\t'].contains(&separator) => {
            released(Form::Lis, &[Some(Block), Some(Count), None, None])
        }
        [_, _, _, operation, at, size, _]
            if is_word(operation) && (numbers(&[at]) || numbers(&[size])) =>
        {
            Scheme {
                oddities: Oddities::Refused,
                ..released(Form::Msr, &[None, name, name, op, offset, length, None])
            }
        }
        [_, _, key_size, size, _, operation, _]
            if is_command(operation) && numbers(&[key_size, size]) =>
        {
            csv(TWITTER, &[None, Some(Key), None, None, None, op, None])
        }
        [device, operation, at, size, time]
            if is_letter(operation) && numbers(&[device, at, size]) && is_numeric(time) =>
        {
            csv("Alibaba", &[name, op, offset, length, None])
        }
        [time, _, _, operation, _]
            if numbers(cells) && UNIX_TIMES.contains(&number(time)?) && number(operation)? <= 1 =>
        {
            let columns = [None, Some(Sector), Some(Sectors), Some(IsWrite), name];
            Scheme {
                oddities: Oddities::Refused,
                ..csv(TENCENT, &columns)
            }
        }
        [asu, lba, size, operation, time, ..]
            if is_letter(operation)
                && numbers(&[asu, lba, size])
                && number(asu)? < MAX_ASU
                && is_numeric(time) =>
        {
            Scheme {
                is_open_ended: true,
                ..csv(SPC, &[name, Some(Sector), length, op, None])
            }
        }
        [time, _, operation, lun, at, size]
            if (is_letter(operation) || operation.is_empty())
                && numbers(&[lun, at, size])
                && fields::leading_digits(time).1 == 10 =>
        {
            Scheme {
                oddities: Oddities::BlankIsUnanswered,
                ..csv("SYSTOR", &[None, None, op, name, offset, length])
            }
        }
        _ => return None,
    })
}

/// How many rows tell ARC's form from other rows of four numbers.
const ARC_SAMPLE: usize = 100;

/// ARC's request numbers count up by one. Where its third field is unused, they may also be
/// unused, leap or start again. `rows` are the first of a trace, as their last two fields.
pub fn is_arc(rows: impl Iterator<Item = [u64; 2]>) -> bool {
    let rows: Vec<_> = rows.take(ARC_SAMPLE).collect();
    let follows = |pair: &[[u64; 2]]| {
        let ([_, before], [third, number]) = (pair[0], pair[1]);
        Some(number) == before.checked_add(1) || (third == 0 && (number <= 1 || number > before))
    };
    !matches!(rows[..], [[third, _]] if third != 0) && rows.windows(2).all(follows)
}
