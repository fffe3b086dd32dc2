//! fio's iolog: `file action [offset length]`, which version 3 starts with a time.

use super::log::Log;
use crate::read::text::fields::{self, number_for, quote};
use crate::read::text::intake::Intake;
use crate::read::text::names;
use crate::read::text::operation::Operation;
use crate::read::{Notes, Request};

pub struct Iolog {
    has_times: bool,
}

fn version(line: &[u8]) -> Option<&[u8]> {
    match fields::words(line).collect::<Vec<_>>()[..] {
        [b"fio", b"version", version, b"iolog"] => Some(version),
        _ => None,
    }
}

impl Iolog {
    pub fn starting_with(line: &[u8]) -> Option<Iolog> {
        version(line).map(|_| Iolog { has_times: false })
    }
}

impl Log for Iolog {
    fn name(&self) -> &'static str {
        "fio iolog"
    }

    fn read(
        &mut self,
        line: &[u8],
        intake: &mut Intake,
        notes: Option<&mut Notes>,
    ) -> Result<(), String> {
        if let Some(version) = version(line) {
            self.has_times = version == b"3";
            return match version {
                b"2" | b"3" => Ok(()),
                _ => Err(format!(
                    "this iolog has version {}; 2 and 3 are read",
                    quote(version)
                )),
            };
        }
        let words: Vec<_> = fields::words(line).collect();
        let untimed = match &words[..] {
            [time, rest @ ..] if self.has_times => number_for("time", time).map(|_| rest)?,
            all => all,
        };
        match *untimed {
            [_, .., b"add" | b"open" | b"close"] | [_, .., b"wait", _, _] => Ok(()),
            [ref path @ .., action, offset, length] if !path.is_empty() => {
                let path = path.join(&b' ');
                let request = Request {
                    file: names::number(0, &path),
                    start: number_for("offset", offset)?,
                    length: number_for("length", length)?,
                    ..Request::default()
                };
                names::note(notes, request.file, || path);
                intake.take(request, Operation::named(action), action)
            }
            _ => Err(format!(
                "{} is not a file, an action, an offset and a length",
                quote(line)
            )),
        }
    }
}
