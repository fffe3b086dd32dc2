//! strace's output. A `read` shows no file and no offset, so each process's descriptors are followed.

mod calls;
mod descriptors;
mod syntax;

use calls::Scene;
use descriptors::Shared;
use foldhash::HashMap;
use memchr::memmem;
use syntax::{Call, Line, mentions};

use super::log::Log;
use crate::read::text::fields::{self, quote};
use crate::read::text::intake::Intake;
use crate::read::{Form, Notes, Shape, Unit};

/// Stands for the thread whose lines have no pid: on stderr, strace gives none while there is only one.
const UNNAMED: u32 = 0;

#[derive(Default)]
struct Thread {
    process: u32,
    descriptors: Shared,
    unfinished: Vec<u8>,
    /// The child of its unfinished `clone`, if that has shown up already.
    met_child: Option<u32>,
}

#[derive(Default)]
pub struct Strace {
    threads: HashMap<u32, Thread>,
    /// The pid that `UNNAMED` turned out to have.
    first_pid: Option<u32>,
    openings: u32,
    /// The start of a line that a message of strace's own broke into.
    interrupted: Vec<u8>,
    is_in_summary: bool,
}

fn makes_child(call: &[u8]) -> bool {
    matches!(
        syntax::name(call),
        b"clone" | b"clone3" | b"fork" | b"vfork"
    )
}

impl Thread {
    fn child(&self, pid: u32, call: &[u8]) -> Thread {
        Thread {
            process: if mentions(call, "CLONE_THREAD") {
                self.process
            } else {
                pid
            },
            descriptors: match mentions(call, "CLONE_FILES") {
                true => self.descriptors.clone(),
                false => self.descriptors.copy(),
            },
            ..Thread::default()
        }
    }

    fn awaits_child(&self) -> bool {
        makes_child(&self.unfinished) && self.met_child.is_none()
    }
}

impl Strace {
    pub fn starting_with(line: &[u8]) -> Option<Strace> {
        let is_strace = match syntax::line(line)?.1 {
            Line::Whole(text) => Call::parse(text).is_some(),
            Line::Unfinished(_) | Line::Resumed(_) => true,
            Line::Exited | Line::Aside => line.starts_with(b"strace: Process "),
        };
        is_strace.then(Strace::default)
    }

    /// The key of the line's thread, which is added if it is new.
    fn meet(&mut self, pid: Option<u32>, line: &Line) -> u32 {
        let key = pid.filter(|_| pid != self.first_pid).unwrap_or(UNNAMED);
        if self.threads.contains_key(&key) {
            return key;
        }
        // A child may run before its parent's call has returned its pid. It cannot start by resuming.
        let parents = self.threads.iter_mut().filter(|(_, it)| it.awaits_child());
        let parent = parents.max_by_key(|&(&pid, _)| pid).map(|(_, it)| it);
        let thread = if let Some(parent) = parent.filter(|_| !matches!(line, Line::Resumed(_))) {
            parent.met_child = Some(key);
            parent.child(key, &parent.unfinished)
        } else if self.first_pid.is_none() && self.threads.contains_key(&UNNAMED) {
            self.first_pid = pid;
            return UNNAMED;
        } else {
            Thread {
                process: key,
                ..Thread::default()
            }
        };
        self.threads.insert(key, thread);
        key
    }
}

impl Log for Strace {
    fn name(&self) -> &'static str {
        "strace"
    }

    fn shape(&self) -> Shape {
        Shape {
            has_processes: true,
            has_streams: true,
            has_writes: true,
            ..Shape::plain(Form::Csv, Unit::Bytes)
        }
    }

    fn read(
        &mut self,
        line: &[u8],
        intake: &mut Intake,
        notes: Option<&mut Notes>,
    ) -> Result<(), String> {
        let mut text = std::mem::take(&mut self.interrupted);
        text.extend(line);
        if fields::trim(&text).ends_with(b"attached")
            && let Some(message) = memmem::rfind(&text, b"strace: Process ")
        {
            text.truncate(message);
            self.interrupted = text;
            return Ok(());
        }
        self.is_in_summary |= fields::trim(&text).starts_with(b"% time");
        let Some((pid, line)) = syntax::line(&text) else {
            return match self.is_in_summary {
                true => Ok(()),
                false => Err(format!(
                    "{} is not a line of strace's; its -o keeps the program's output apart",
                    quote(&text)
                )),
            };
        };
        if matches!(line, Line::Aside) {
            return Ok(());
        }
        let key = self.meet(pid, &line);
        let thread = self.threads.entry(key).or_default();
        let call = match line {
            Line::Whole(call) => call.to_vec(),
            Line::Resumed(rest) => [&std::mem::take(&mut thread.unfinished), rest].concat(),
            Line::Unfinished(start) => {
                thread.unfinished = start.into();
                return Ok(());
            }
            Line::Exited | Line::Aside => {
                self.threads.remove(&key);
                return Ok(());
            }
        };
        if makes_child(&call) {
            let met = thread.met_child.take();
            let child = Call::parse(&call).and_then(|it| u32::try_from(it.returned()?).ok());
            if let Some(pid) = child.filter(|&pid| pid != 0 && Some(pid) != met) {
                let child = thread.child(pid, &call);
                self.threads.entry(pid).or_insert(child);
            }
            return Ok(());
        }
        Scene {
            pid: thread.process,
            descriptors: &mut thread.descriptors.lock(),
            openings: &mut self.openings,
            intake,
            notes,
        }
        .apply(&call)
    }
}
