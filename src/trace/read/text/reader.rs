//! Finds the first line of a known form, and reads on in that form.

use super::fields::quote;
use super::filler::{could_be_title, is_filler};
use super::intake::Intake;
use super::lines::Lines;
use super::logs::{self, Log};
use super::table::{self, Table};
use crate::read::input::Input;
use crate::read::{Error, Notes, Place, Request, Shape};

const MAX_TITLE_LINES: u64 = 8;

enum Body {
    Table(Table),
    Log(Box<dyn Log>),
}

pub struct Reader {
    lines: Lines,
    body: Body,
    intake: Intake,
    /// The line that told the form, until it has been read as part of it.
    first_line: Option<Vec<u8>>,
}

impl Reader {
    pub fn new(input: Input) -> Result<Reader, Error> {
        let (mut lines, mut intake) = (Lines::new(input), Intake::default());
        let mut first_unknown = None;
        let (mut title_lines, mut title) = (0, Vec::new());
        while let Some((number, line)) = lines.next()? {
            if is_filler(line) && !table::is_commented_header(line) {
                continue;
            }
            let (line, refusal) = (line.to_vec(), |cause| {
                Error::new(Place::Line(number), cause)
            });
            let ahead = lines.ahead()?;
            let body = match logs::recognise(&line, ahead) {
                Some(log) => Some(Body::Log(log)),
                None => match Table::starting_with(&line, ahead, &mut intake) {
                    // The line above was meant for their header.
                    Err(cause) if cause == table::NOT_ARC && title_lines > 0 => break,
                    table => table.map_err(refusal)?.map(Body::Table),
                },
            };
            match body {
                Some(Body::Table(table)) if table.could_have_header(&title) => break,
                Some(body) => {
                    if title_lines > 0 {
                        let plural = if title_lines == 1 { "" } else { "s" };
                        intake.remark(format!(
                            "skipped {title_lines} title line{plural} at the top"
                        ));
                    }
                    let first_line = Some(line);
                    return Ok(Reader {
                        lines,
                        body,
                        intake,
                        first_line,
                    });
                }
                None => {}
            }
            if first_unknown.is_none() {
                let flaw = table::flaw(&line, ahead);
                first_unknown = Some(refusal(format!(
                    "{} is not a block number, a row of a known form, or a CSV header ({}){}",
                    quote(&line),
                    table::NEEDED,
                    flaw.map_or(String::new(), |flaw| format!("; {flaw}"))
                )));
            }
            (title_lines, title) = (title_lines + 1, line);
            if title_lines > MAX_TITLE_LINES || !could_be_title(&title) {
                break;
            }
        }
        Err(first_unknown.unwrap_or_else(|| Error::new(Place::Whole, "the trace is empty")))
    }

    pub fn shape(&self) -> Shape {
        match &self.body {
            Body::Table(table) => table.shape(),
            Body::Log(log) => log.shape(),
        }
    }

    pub fn form_name(&self) -> &'static str {
        match &self.body {
            Body::Table(table) => table.name(),
            Body::Log(log) => log.name(),
        }
    }

    pub fn place(&self) -> Place {
        self.lines.place()
    }

    pub fn warning(&self) -> Option<String> {
        self.intake.warning()
    }

    pub fn refuse_unknown_operations(&mut self) {
        self.intake.refuses_unknown_operations = true;
    }

    #[inline]
    pub fn next_request(&mut self, notes: Option<&mut Notes>) -> Result<Option<Request>, Error> {
        if let Body::Table(table) = &self.body
            && self.first_line.is_none()
            && !(notes.is_some() && table.has_names())
            && let Some(request) = self.lines.next_if(|text| table.read_plain(text))
        {
            return Ok(Some(request));
        }
        self.next_by_lines(notes)
    }

    #[inline(never)]
    fn next_by_lines(&mut self, mut notes: Option<&mut Notes>) -> Result<Option<Request>, Error> {
        loop {
            if let Some(request) = self.intake.pop() {
                return Ok(Some(request));
            }
            let first_line = self.first_line.take();
            let (number, line) = match &first_line {
                Some(line) => (self.lines.number(), &line[..]),
                None => match self.lines.next()? {
                    Some(next) => next,
                    None => return Ok(None),
                },
            };
            self.intake.line = number;
            let notes = notes.as_deref_mut();
            match &mut self.body {
                _ if is_filler(line) => Ok(()),
                Body::Table(table) => table.read(line, &mut self.intake, notes),
                Body::Log(log) => log.read(line, &mut self.intake, notes),
            }
            .map_err(|cause| Error::new(Place::Line(number), cause))?;
        }
    }
}
