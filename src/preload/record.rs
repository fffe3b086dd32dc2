//! Telling people what happened: call stacks for `pcc explain`, and the trace of `PCC_TRACE`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pcc_cache::Note;
use pcc_policy::Signature;
use pcc_settings::DEFAULT_BLOCK_SIZE;
use pcc_system::calls::{Cause, Fd};
use pcc_system::text::{PathText, Plain, Text};
use pcc_trace::native::{self, Chunk, Read, Record, Way};
use rustix::fs::{OFlags, SeekFrom, seek};
use rustix::io::Errno;

use crate::descriptor::{Descriptor, with_path};
use crate::read::Start;
use crate::signature::{Caller, Frame, MAX_DEPTH};
use crate::thread::Context;
use crate::{config, stderr};

/// Keys that have been described already. Forgetting one only repeats its description.
struct Described<const N: usize>([u64; N]);

impl<const N: usize> Described<N> {
    #[inline]
    fn is_new(&mut self, key: u64) -> bool {
        let place = &mut self.0[(key >> 16) as usize % N];
        *place != key && {
            *place = key;
            true
        }
    }
}

/// All zeroes is a new one.
#[repr(C)]
pub struct Recorder {
    has_named_program: bool,
    signatures: Described<256>,
    modules: Described<32>,
    files: Described<64>,
    chunk: Chunk,
}

impl Recorder {
    pub fn clear(&mut self) {
        self.has_named_program = false;
        self.chunk.clear();
    }
}

fn append(path: &[u8], bytes: &[u8]) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    match Fd::open(
        PathText::of(path).path(),
        OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::NONBLOCK,
    ) {
        Ok(file) if stderr::write_quietly(&file, bytes) => {}
        _ if HAS_WARNED.swap(true, Relaxed) => {}
        failed => stderr::warn(format_args!(
            "cannot write the trace {}: {}",
            Plain(path),
            Cause(failed.err().unwrap_or(Errno::NOSPC))
        )),
    }
}

impl Context<'_> {
    #[inline]
    pub fn signature(&mut self, caller: Caller) -> Signature {
        let signature = Signature(self.state.unwinder.signature(caller));
        if self.state.recorder.signatures.is_new(signature.0) {
            self.describe_site(signature, caller);
        }
        signature
    }

    #[cold]
    fn describe_site(&mut self, signature: Signature, caller: Caller) {
        let cache = self
            .state
            .attachment
            .map(|attachment| &attachment.cache)
            .filter(|cache| !cache.has_note(Note::Site(signature)));
        if cache.is_none() && self.settings.trace.is_none() {
            return;
        }
        self.sheltered(|context| {
            let mut frames = [Frame::default(); MAX_DEPTH];
            let depth = context.state.unwinder.frames(caller, &mut frames);
            for frame in &frames[..depth] {
                context.describe_module(frame);
            }
            let frames =
                frames.map(|Frame { module, offset, .. }| native::Frame { module, offset });
            context.push(&Record::CallSite {
                signature: signature.0,
                frames: &frames[..depth],
            });
            if let Some(mut locked) = cache.and_then(|cache| cache.lock()) {
                let words = frames.map(|frame| {
                    (u64::from(frame.module) | u64::from(frame.offset) << 32).to_le_bytes()
                });
                locked.write_note(Note::Site(signature), words[..depth].as_flattened());
            }
        });
    }

    #[allow(unsafe_code)]
    fn describe_module(&mut self, frame: &Frame) {
        let note = Note::Module(frame.module);
        let cache = self
            .state
            .attachment
            .map(|attachment| &attachment.cache)
            .filter(|cache| !cache.has_note(note));
        let is_traced = self.settings.trace.is_some()
            && self
                .state
                .recorder
                .modules
                .is_new(pcc_system::hash::mix(frame.module.into()));
        if cache.is_none() && !is_traced {
            return;
        }
        // SAFETY: the frame is on this thread's stack, so its module stays loaded.
        let Some(module) = (unsafe { frame.find_module() }) else {
            return;
        };
        let mut buffer = [0; 4096];
        let path = module.path(&mut buffer).unwrap_or_default();
        let build_id = module
            .build_id()
            .get(..module.build_id().len().min(255))
            .unwrap_or_default();
        self.push(&Record::Module {
            id: frame.module,
            path,
            build_id,
        });
        if let Some(mut locked) = cache.and_then(|cache| cache.lock()) {
            locked.write_note(
                note,
                Text::<4400>::of(&[build_id.len() as u8])
                    .push(build_id)
                    .push(path)
                    .bytes(),
            );
        }
    }

    fn traced_block_size(&self) -> u32 {
        self.state
            .attachment
            .map_or(DEFAULT_BLOCK_SIZE, |attachment| {
                attachment.cache.block_size() as u32
            })
    }

    /// Call in the shelter.
    fn push(&mut self, record: &Record) {
        let Some(path) = self.settings.trace else {
            return;
        };
        let (pid, block_size) = (self.process.pid(), self.traced_block_size());
        let recorder = &mut self.state.recorder;
        let program = Record::Program {
            name: config::program(),
        };
        let is_first = !std::mem::replace(&mut recorder.has_named_program, true);
        for record in is_first.then_some(&program).into_iter().chain([record]) {
            recorder
                .chunk
                .push_or_flush(record, pid, block_size, |bytes| append(path, bytes));
        }
    }

    /// Call in the shelter.
    pub fn flush_trace(&mut self) {
        if let Some(path) = self
            .settings
            .trace
            .filter(|_| !self.state.recorder.chunk.is_empty())
        {
            let block_size = self.traced_block_size();
            append(
                path,
                self.state
                    .recorder
                    .chunk
                    .finish(self.process.pid(), block_size),
            );
        }
    }

    fn record_about(&mut self, descriptor: &Descriptor, record: Record) {
        self.sheltered(|context| {
            if context.state.recorder.files.is_new(descriptor.id.0) {
                with_path(descriptor.file(), |path| {
                    context.push(&Record::File {
                        id: descriptor.id.0,
                        path,
                        size: descriptor.stamp.size,
                    })
                });
            }
            context.push(&record);
        });
    }

    #[cold]
    pub fn record_read(
        &mut self,
        descriptor: &Descriptor,
        offset: u64,
        length: u64,
        caller: Caller,
    ) {
        let end = (offset + length).div_ceil(self.traced_block_size().into()) as u32;
        let attributed = self
            .state
            .streams
            .current()
            .signature_at(descriptor.id, end);
        let Signature(signature) = attributed.unwrap_or_else(|| self.signature(caller));
        self.record_about(
            descriptor,
            Record::Read(Read {
                signature,
                file: descriptor.id.0,
                stream: descriptor.opening,
                offset,
                length,
            }),
        );
    }

    /// A read that the cache passed on for a passing reason is one that it would serve another day.
    #[cold]
    pub fn record_passed(
        &mut self,
        descriptor: &Descriptor,
        start: Start,
        length: u64,
        caller: Caller,
    ) {
        let offset = match start {
            _ if descriptor.obstacle().is_some() => None,
            Start::At(offset) => Some(offset as u64),
            Start::Current => seek(descriptor.file(), SeekFrom::Current(0))
                .ok()
                .and_then(|end| end.checked_sub(length)),
        };
        match offset {
            Some(offset) => self.record_read(descriptor, offset, length, caller),
            None => self.record_unseen(
                descriptor,
                length,
                if descriptor.is_direct {
                    Way::Direct
                } else {
                    Way::Other
                },
            ),
        }
    }

    pub fn record_unseen(&mut self, descriptor: &Descriptor, bytes: u64, way: Way) {
        if self.settings.trace.is_some() {
            self.record_about(
                descriptor,
                Record::Unseen {
                    file: descriptor.id.0,
                    bytes,
                    way,
                },
            );
        }
    }
}
