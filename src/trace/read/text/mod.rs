//! Reads the forms that are text.

mod column;
mod detect;
mod fields;
mod layout;
mod lines;

use super::input::Input;
use super::{Error, Form, Notes, Place, Request, Shape};
use fields::Fields;
use layout::Layout;
use lines::Lines;

const MAX_TITLE_LINES: u64 = 8;

pub struct Reader {
    lines: Lines,
    layout: Layout,
    fields: Fields,
    /// The first row, where it was needed to tell the form.
    first_row: Option<Vec<u8>>,
    title_lines: u64,
}

impl Reader {
    /// Reads up to the first line that is a header or a row of a known form.
    pub fn new(input: Input) -> Result<Reader, Error> {
        let mut lines = Lines::new(input);
        let mut first_unknown = None;
        let mut title_lines = 0;
        let mut after_four_names = false;
        while let Some((number, line)) = lines.next()? {
            if is_filler(line) && !Layout::is_commented_header(line) {
                continue;
            }
            if let Some(layout) =
                Layout::of(line).map_err(|cause| Error::new(Place::Line(number), cause))?
            {
                // Four columns of numbers under four unknown names need not be ARC's.
                if after_four_names && layout.shape.form == Form::Lis {
                    break;
                }
                let first_row = (!layout.has_header()).then(|| line.to_vec());
                return Ok(Reader {
                    lines,
                    layout,
                    fields: Fields::default(),
                    first_row,
                    title_lines,
                });
            }
            first_unknown
                .get_or_insert_with(|| Error::new(Place::Line(number), detect::unknown(line)));
            title_lines += 1;
            after_four_names = line.trim_ascii().split(|&byte| byte == b'\t').count() == 4;
            if title_lines > MAX_TITLE_LINES || !could_be_title(line) {
                break;
            }
        }
        Err(first_unknown.unwrap_or_else(|| Error::new(Place::Whole, "the trace is empty")))
    }

    pub fn shape(&self) -> Shape {
        self.layout.shape
    }

    pub fn place(&self) -> Place {
        self.lines.place()
    }

    pub fn warning(&self) -> Option<String> {
        let lines = if self.title_lines == 1 {
            "line"
        } else {
            "lines"
        };
        (self.title_lines > 0)
            .then(|| format!("skipped {} title {lines} at the top", self.title_lines))
    }

    #[inline]
    pub fn next_request(&mut self, notes: Option<&mut Notes>) -> Result<Option<Request>, Error> {
        let wants_names = notes.is_some() && self.layout.has_names();
        if self.first_row.is_none()
            && !wants_names
            && let Some(request) = self.lines.next_if(|text| self.layout.parse_plain(text))
        {
            return Ok(Some(request));
        }
        self.next_unusual_request(notes)
    }

    #[cold]
    fn next_unusual_request(
        &mut self,
        mut notes: Option<&mut Notes>,
    ) -> Result<Option<Request>, Error> {
        if let Some(row) = self.first_row.take() {
            let request = self.layout.parse(&row, &mut self.fields, notes);
            return request
                .map(Some)
                .map_err(|cause| Error::new(self.place(), cause));
        }
        while let Some((number, line)) = self.lines.next()? {
            if is_filler(line) {
                continue;
            }
            if is_total(line) && !self.layout.starts_with_name() {
                return Err(Error::new(
                    Place::Line(number),
                    "a row of totals is not a request; remove it",
                ));
            }
            match self
                .layout
                .parse(line, &mut self.fields, notes.as_deref_mut())
            {
                Ok(request) => return Ok(Some(request)),
                // Files joined by `cat` repeat their header.
                Err(_)
                    if Layout::of(line)
                        .is_ok_and(|layout| layout.as_ref() == Some(&self.layout))
                        && self.layout.has_header() => {}
                Err(cause) => return Err(Error::new(Place::Line(number), cause)),
            }
        }
        Ok(None)
    }
}

/// Blank lines, a spreadsheet's empty rows, comments, the `*` of the LIRS traces and DOS's end mark.
fn is_filler(line: &[u8]) -> bool {
    let line = fields::trim(line);
    let is_comment = line.starts_with(b"#") && !is_spreadsheet_error(line);
    is_comment || line.iter().all(|byte| b" \t,;|\"*`\x1a".contains(byte))
}

fn is_spreadsheet_error(line: &[u8]) -> bool {
    let errors = [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!",
    ];
    errors
        .iter()
        .any(|error| line.starts_with(error.as_bytes()))
}

/// A spreadsheet's sum of the rows above would otherwise pass for one more request.
fn is_total(line: &[u8]) -> bool {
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
fn could_be_title(line: &[u8]) -> bool {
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
