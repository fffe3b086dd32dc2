//! The lines that people and spreadsheets add around a trace's own.

use super::fields;

/// Blank lines, a spreadsheet's empty rows, comments, the `*` of the LIRS traces and DOS's end mark.
pub fn is_filler(line: &[u8]) -> bool {
    let line = fields::trim(line);
    let is_comment = line.starts_with(b"#") && !is_spreadsheet_error(line);
    is_comment || line.iter().all(|byte| b" \t,;|\"*`\x1a".contains(byte))
}

pub fn is_spreadsheet_error(line: &[u8]) -> bool {
    let errors = [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!",
    ];
    errors
        .iter()
        .any(|error| line.starts_with(error.as_bytes()))
}

/// A spreadsheet's sum of the rows above would otherwise pass for one more request.
pub fn is_total(line: &[u8]) -> bool {
    let first = line
        .split(|byte| b",;\t|".contains(byte))
        .next()
        .map(fields::text)
        .unwrap_or_default();
    let first = first.strip_suffix(b":").unwrap_or(first);
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|word| first.eq_ignore_ascii_case(word.as_bytes()))
}

/// Tells a title from a damaged first row, which must not be skipped.
pub fn could_be_title(line: &[u8]) -> bool {
    let letters = line
        .iter()
        .filter(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
        .count();
    let digits = line.iter().filter(|byte| byte.is_ascii_digit()).count();
    let mut words = line
        .split(|byte| b" \t,;|\"".contains(byte))
        .filter(|word| !word.is_empty());
    let starts_with_number = words
        .next()
        .is_some_and(|word| matches!(word[0], b'0'..=b'9' | b'-' | b'+'));
    if starts_with_number {
        letters > digits && words.next().is_some()
    } else {
        (letters > 0 || digits == 0) && !is_spreadsheet_error(line)
    }
}
