//! What each system call does to a process's descriptors, and which ranges it reads or writes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::descriptors::{Descriptors, Opening, as_path, is_on_disk};
use super::syntax::{self, Call, annotation, mentions, number};
use crate::read::text::fields::quote;
use crate::read::text::intake::Intake;
use crate::read::text::names;
use crate::read::{Notes, Request};

/// Which arguments are a transfer's descriptor and its offset.
type Side = (usize, Option<usize>);

enum Effect {
    Transfer {
        from: Option<Side>,
        to: Option<Side>,
    },
    /// Which argument is the path. A folder's descriptor comes before it, if anything does.
    Open(usize),
    Duplicate,
    Close,
    Seek,
    ChangeFolder,
    /// Makes descriptors that are no files: the result, or the pair in this argument.
    Channel(Option<usize>),
    Asynchronous,
}

fn effect(name: &[u8]) -> Option<Effect> {
    let transfer = |from, to| Effect::Transfer { from, to };
    Some(match name {
        b"read" | b"readv" => transfer(Some((0, None)), None),
        b"pread" | b"pread64" | b"preadv" | b"preadv2" => transfer(Some((0, Some(3))), None),
        b"write" | b"writev" => transfer(None, Some((0, None))),
        b"pwrite" | b"pwrite64" | b"pwritev" | b"pwritev2" => transfer(None, Some((0, Some(3)))),
        b"copy_file_range" | b"splice" => transfer(Some((0, Some(1))), Some((2, Some(3)))),
        b"sendfile" | b"sendfile64" => transfer(Some((1, Some(2))), Some((0, None))),
        b"open" | b"creat" => Effect::Open(0),
        b"openat" | b"openat2" => Effect::Open(1),
        b"dup" | b"dup2" | b"dup3" | b"fcntl" | b"fcntl64" => Effect::Duplicate,
        b"close" => Effect::Close,
        b"lseek" => Effect::Seek,
        b"chdir" | b"fchdir" => Effect::ChangeFolder,
        b"pipe" | b"pipe2" => Effect::Channel(Some(0)),
        b"socketpair" => Effect::Channel(Some(3)),
        b"socket" | b"accept" | b"accept4" | b"eventfd" | b"eventfd2" | b"timerfd_create"
        | b"signalfd4" | b"inotify_init" | b"inotify_init1" | b"memfd_create" => {
            Effect::Channel(None)
        }
        b"io_submit" | b"io_uring_enter" => Effect::Asynchronous,
        _ => return None,
    })
}

/// All that one call can touch.
pub struct Scene<'a> {
    pub pid: u32,
    pub descriptors: &'a mut Descriptors,
    pub openings: &'a mut u32,
    pub intake: &'a mut Intake,
    pub notes: Option<&'a mut Notes>,
}

impl Scene<'_> {
    pub fn apply(&mut self, text: &[u8]) -> Result<(), String> {
        let name = syntax::name(text);
        let Some(effect) = effect(name) else {
            return Ok(());
        };
        let call = Call::parse(text).ok_or_else(|| format!("{} is cut short", quote(text)))?;
        let Some(result) = call.returned() else {
            return Ok(());
        };
        let first = call.argument(0);
        match effect {
            Effect::Transfer { from, to } => {
                for (side, is_write) in [(from, false), (to, true)] {
                    if let Some(side) = side.filter(|_| result > 0) {
                        self.transfer(&call, side, result, is_write)?;
                    }
                }
            }
            Effect::Open(at) => {
                let folder = if at == 0 { b"" } else { first };
                let named = syntax::string(call.argument(at));
                let named = named.map(|name| self.descriptors.resolve(folder, &name));
                let path = annotation(call.result).map_or(named, as_path);
                self.open(result, path, mentions(call.argument(at + 1), "O_APPEND"));
            }
            Effect::Duplicate
                if name.starts_with(b"fcntl") && !mentions(call.argument(1), "F_DUPFD") => {}
            Effect::Duplicate => match self.descriptors.get(first).cloned() {
                Some(opening) => _ = self.descriptors.open.insert(result, opening),
                None => _ = self.descriptors.open.remove(&result),
            },
            Effect::Close => _ = number(first).map(|it| self.descriptors.open.remove(&it)),
            Effect::Seek => {
                if let Some(opening) = self.known_or_shown(first) {
                    opening.position.store(result, Relaxed);
                }
            }
            Effect::ChangeFolder => {
                self.descriptors.folder = match syntax::string(first) {
                    Some(name) => self.descriptors.resolve(b"", &name),
                    None => self.descriptors.resolve(first, b""),
                };
            }
            Effect::Channel(None) => _ = self.open(result, None, false),
            Effect::Channel(Some(at)) => {
                let (pair, _) = syntax::list(call.argument(at)).unwrap_or_default();
                for descriptor in pair.into_iter().filter_map(number) {
                    self.open(descriptor, None, false);
                }
            }
            Effect::Asynchronous => self.intake.count("calls of io_uring or AIO were left out"),
        }
        Ok(())
    }

    fn open(&mut self, descriptor: u64, path: Option<Vec<u8>>, appends: bool) -> Arc<Opening> {
        *self.openings = self.openings.wrapping_add(1);
        let opening = Arc::new(Opening {
            path,
            stream: *self.openings,
            appends,
            ..Opening::default()
        });
        self.descriptors.open.insert(descriptor, opening.clone());
        opening
    }

    fn known_or_shown(&mut self, descriptor: &[u8]) -> Option<Arc<Opening>> {
        self.descriptors.get(descriptor).cloned().or_else(|| {
            let path = as_path(annotation(descriptor)?);
            Some(self.open(number(descriptor)?, path, false))
        })
    }

    fn transfer(
        &mut self,
        call: &Call,
        side: Side,
        length: u64,
        is_write: bool,
    ) -> Result<(), String> {
        let descriptor = call.argument(side.0);
        let bad = |what, text| format!("the {what} {} is not a number", quote(text));
        let index = number(descriptor).ok_or_else(|| bad("descriptor", descriptor))?;
        let offset = match side.1.map(|at| call.argument(at)) {
            None | Some(b"NULL" | b"-1") => None,
            Some(text) => Some(number(text).ok_or_else(|| bad("offset", text))?),
        };
        let was_known = self.descriptors.get(descriptor).is_some();
        let opening = match self.known_or_shown(descriptor) {
            Some(opening) => opening,
            // Only a file has offsets.
            None if offset.is_some() => {
                self.intake
                    .count("files are known only by their descriptor; strace -y names them");
                let name = format!("descriptor {index} of process {}", self.pid);
                self.open(index, Some(name.into()), false)
            }
            None if is_write && index <= 2 => return Ok(()),
            None => {
                self.intake.count(
                    "calls on descriptors of unknown origin were left out; strace -y names them",
                );
                return Ok(());
            }
        };
        let Some(path) = opening.path.as_ref().filter(|path| is_on_disk(path)) else {
            return Ok(());
        };
        if is_write && opening.appends {
            self.intake
                .count("appending writes were left out, since the log lacks their offsets");
            return Ok(());
        }
        if !was_known && offset.is_none() {
            self.intake
                .count("files that were opened outside the log were taken to start at offset 0");
        }
        let file = names::number(0, path);
        names::note(self.notes.as_deref_mut(), file, || path.clone());
        self.intake.push(Request {
            pid: self.pid,
            signature: 0,
            file,
            stream: opening.stream,
            start: offset.unwrap_or_else(|| opening.position.fetch_add(length, Relaxed)),
            length,
            is_write,
        });
        Ok(())
    }
}
