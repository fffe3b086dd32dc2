//! blkparse's default output: `device cpu sequence time pid action RWBS sector + sectors [program]`.

use super::log::Log;
use crate::read::text::fields::{self, is_numeric, number_for, quote};
use crate::read::text::intake::Intake;
use crate::read::text::names;
use crate::read::text::operation::Operation;
use crate::read::{Notes, Request};

/// A request appears once at each stage, so only one of them counts: the earliest that was traced.
const STAGES: [(&[u8], &str); 3] = [
    (
        b"Q",
        "queued requests (Q) were left out, since the trace starts without any",
    ),
    (
        b"D",
        "issued requests (D) were left out, since the trace starts without any",
    ),
    (b"C", ""),
];

pub struct Blkparse {
    /// Of `STAGES`.
    stage: usize,
    is_in_summary: bool,
}

struct Event<'a> {
    device: &'a [u8],
    action: &'a [u8],
    details: Vec<&'a [u8]>,
}

impl Event<'_> {
    fn of(line: &[u8]) -> Option<Event<'_>> {
        let mut words = fields::words(line);
        let [device, cpu, sequence, time, pid, action] =
            [(); 6].map(|()| words.next().unwrap_or_default());
        let is_event = device.iter().filter(|&&byte| byte == b',').count() == 1
            && [device, cpu, sequence, time, pid]
                .into_iter()
                .all(is_numeric)
            && matches!(action, [b'A'..=b'Z' | b'm'] | [b'A'..=b'Z', b'A'..=b'Z']);
        is_event.then(|| Event {
            device,
            action,
            details: words.collect(),
        })
    }

    fn stage(&self) -> Option<usize> {
        STAGES.iter().position(|&(action, _)| action == self.action)
    }
}

/// `CPU0 (sda):`, `Total (sda):`, or with -s `program (pid)`.
fn heads_summary(line: &[u8]) -> bool {
    match fields::words(line).collect::<Vec<_>>()[..] {
        [[first, ..], .., [b'(', .., b')'] | [b'(', .., b')', b':']] => !first.is_ascii_digit(),
        _ => false,
    }
}

fn names_input(line: &[u8]) -> bool {
    let line = fields::trim(line);
    line.starts_with(b"Input file ") && line.ends_with(b" added")
}

impl Blkparse {
    pub fn starting_with(line: &[u8], ahead: &[u8]) -> Option<Blkparse> {
        (names_input(line) || Event::of(line).is_some()).then(|| {
            let lines = ahead.split(|byte| b"\r\n".contains(byte)).chain([line]);
            let stage = lines.filter_map(|line| Event::of(line)?.stage()).min();
            Blkparse {
                stage: stage.unwrap_or(0),
                is_in_summary: false,
            }
        })
    }
}

impl Log for Blkparse {
    fn name(&self) -> &'static str {
        "blkparse"
    }

    fn read(
        &mut self,
        line: &[u8],
        intake: &mut Intake,
        notes: Option<&mut Notes>,
    ) -> Result<(), String> {
        let Some(event) = Event::of(line) else {
            self.is_in_summary |= heads_summary(line);
            return match self.is_in_summary || names_input(line) {
                true => Ok(()),
                false => Err(format!(
                    "{} is not an event in blkparse's default format",
                    quote(line)
                )),
            };
        };
        self.is_in_summary = false;
        match event.stage() {
            Some(stage) if stage == self.stage => {}
            Some(earlier) if earlier < self.stage => {
                intake.count(STAGES[earlier].1);
                return Ok(());
            }
            _ => return Ok(()),
        }
        match event.details[..] {
            [operation, sector, b"+", sectors, ..] => {
                let in_bytes = |what, field| {
                    let bytes = number_for(what, field)?.checked_mul(512);
                    bytes.ok_or_else(|| format!("the {what} does not fit in 64 bits as bytes"))
                };
                let request = Request {
                    file: names::number(0, event.device),
                    start: in_bytes("sector", sector)?,
                    length: in_bytes("count", sectors)?,
                    ..Request::default()
                };
                names::note(notes, request.file, || event.device.into());
                intake.take(request, Operation::named(operation), operation)
            }
            // A flush or a command to the device has no range.
            [operation, .., [.., b']']] => {
                intake.take(Request::default(), Operation::Control, operation)
            }
            _ => Err(format!(
                "{} lacks its `sector + count`",
                quote(fields::trim(line))
            )),
        }
    }
}
