//! Splits a line into fields, and reads numbers from them.

use std::ops::Range;

/// Stands for any run of spaces and tabs.
pub const BLANKS: u8 = b' ';
pub const SEPARATORS: [u8; 5] = [b',', b';', b'\t', b'|', BLANKS];

/// Where the fields of a line are. Kept from line to line, so that splitting does not allocate.
#[derive(Default)]
pub struct Fields(Vec<Range<usize>>);

impl Fields {
    pub fn split(&mut self, line: &[u8], separator: u8) {
        self.0.clear();
        let mut start = 0;
        let mut quoted = false;
        for (at, &byte) in line.iter().enumerate() {
            if byte == b'"' {
                // A quote in the middle of a plain field is an ordinary character.
                quoted = !quoted
                    && line[start..at]
                        .trim_ascii()
                        .first()
                        .is_none_or(|&first| first == b'"');
            } else if (byte == separator || (byte == b'\t' && separator == BLANKS)) && !quoted {
                if at > start || separator != BLANKS {
                    self.0.push(start..at);
                }
                start = at + 1;
            }
        }
        self.0.push(start..line.len());
    }

    /// Makes one field of that at `index` and the `extra` after it.
    pub fn join(&mut self, index: usize, extra: usize) {
        self.0[index].end = self.0[index + extra].end;
        self.0.drain(index + 1..=index + extra);
    }

    /// How many fields there are, with the empty ones at the end.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// How many fields there are up to the last one that holds something.
    pub fn filled(&self, line: &[u8]) -> usize {
        (0..self.len())
            .rfind(|&index| !text(self.raw(line, index)).is_empty())
            .map_or(0, |last| last + 1)
    }

    pub fn raw<'a>(&self, line: &'a [u8], index: usize) -> &'a [u8] {
        self.0.get(index).map_or(&[], |range| &line[range.clone()])
    }
}

/// Without white space, no-break spaces, zero-width spaces and byte-order marks at either end.
pub fn trim(mut text: &[u8]) -> &[u8] {
    const INVISIBLE: [&[u8]; 3] = [
        "\u{a0}".as_bytes(),
        "\u{200b}".as_bytes(),
        "\u{feff}".as_bytes(),
    ];
    loop {
        text = text.trim_ascii();
        match INVISIBLE
            .iter()
            .find_map(|mark| text.strip_prefix(*mark).or(text.strip_suffix(*mark)))
        {
            Some(shorter) => text = shorter,
            None => return text,
        }
    }
}

/// A field without its padding and quotes.
pub fn text(field: &[u8]) -> &[u8] {
    match trim(field) {
        [b'"', inside @ .., b'"'] => trim(inside),
        field => field,
    }
}

/// The number that `text` starts with, and its length. It stops before a digit that would overflow.
#[inline]
pub fn leading_digits(text: &[u8]) -> (u64, usize) {
    let (mut number, mut length) = (0u64, 0);
    for &byte in text.iter().take(20) {
        let digit = u64::from(byte.wrapping_sub(b'0'));
        if digit > 9 || (length == 19 && number > (u64::MAX - digit) / 10) {
            break;
        }
        (number, length) = (number * 10 + digit, length + 1);
    }
    (number, length)
}

/// A whole number, decimal or with `0x`.
pub fn number(field: &[u8]) -> Result<u64, &'static str> {
    const NOT_WHOLE: &str = "is not a whole number";
    let field = str::from_utf8(text(field)).map_err(|_| NOT_WHOLE)?;
    let (digits, radix) = match field.strip_prefix("0x").or(field.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        // Spreadsheets and data frames add these. `.000` could as well be a thousand, and is refused.
        None => (
            [".0", ".00", ",0", ",00"]
                .iter()
                .find_map(|zeros| field.strip_suffix(zeros))
                .unwrap_or(field),
            10,
        ),
    };
    u64::from_str_radix(digits, radix).map_err(|error| match error.kind() {
        _ if field.is_empty() => "is empty",
        std::num::IntErrorKind::PosOverflow => "does not fit in 64 bits",
        _ if field.parse::<i128>().is_ok() => "is negative",
        _ if field
            .bytes()
            .all(|byte| b"0123456789.,' +eE".contains(&byte)) =>
        {
            "is not a whole number in plain digits (no decimals, exponent or thousands separators)"
        }
        _ => NOT_WHOLE,
    })
}

/// Whether a field was meant as a number, be it a sound one or not.
pub fn is_numeric(text: &[u8]) -> bool {
    text.iter().any(u8::is_ascii_digit)
        && !matches!(text, [b'e' | b'E', ..] | [.., b'e' | b'E'])
        && text.iter().all(|byte| b"0123456789.,' +-eE".contains(byte))
}

/// A line's words, between blanks.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    (line.split(u8::is_ascii_whitespace).map(trim)).filter(|word| !word.is_empty())
}

/// [`number`], with an error that says what the number is.
pub fn number_for(what: &str, field: &[u8]) -> Result<u64, String> {
    number(field).map_err(|why| format!("the {what} {} {why}", quote(field)))
}

/// The start of a user's text, fit for an error message.
pub fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!(
        "{:?}{more}",
        String::from_utf8_lossy(&text[..text.len().min(SHOWN)])
    )
}
