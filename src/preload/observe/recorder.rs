//! Telling people what happened: call stacks for `pcc explain`, and the trace of `PCC_TRACE`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pcc_cache::{Cache, Note};
use pcc_policy::Signature;
use pcc_settings::DEFAULT_BLOCK_SIZE;
use pcc_system::calls::{Cause, Fd};
use pcc_system::text::{PathText, Plain, Text};
use pcc_trace::native::{self, Chunk, Record};
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::signature::{Caller, Frame, MAX_DEPTH, Unwinder};
use crate::files::descriptor::{Descriptor, with_path};
use crate::runtime::process::Host;
use crate::runtime::{config, stderr};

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

fn cache_of(host: &Host) -> Option<&'static Cache> {
    host.process.attached().map(|attachment| &attachment.cache)
}

pub fn traced_block_size(host: &Host) -> u32 {
    cache_of(host).map_or(DEFAULT_BLOCK_SIZE, |cache| cache.block_size() as u32)
}

impl Recorder {
    pub fn clear(&mut self) {
        self.has_named_program = false;
        self.chunk.clear();
    }

    #[inline]
    pub fn is_new_site(&mut self, signature: Signature) -> bool {
        self.signatures.is_new(signature.0)
    }

    #[cold]
    pub fn describe_site(
        &mut self,
        host: &Host,
        unwinder: &mut Unwinder,
        signature: Signature,
        caller: Caller,
    ) {
        let cache = cache_of(host).filter(|cache| !cache.has_note(Note::Site(signature)));
        if cache.is_none() && host.settings.trace.is_none() {
            return;
        }
        host.on_own_stack(|| {
            let mut frames = [Frame::default(); MAX_DEPTH];
            let depth = unwinder.frames(caller, &mut frames);
            for frame in &frames[..depth] {
                self.describe_module(host, frame);
            }
            let frames =
                frames.map(|Frame { module, offset, .. }| native::Frame { module, offset });
            self.push(
                host,
                &Record::CallSite {
                    signature: signature.0,
                    frames: &frames[..depth],
                },
            );
            if let Some(mut locked) = cache.and_then(|cache| cache.lock()) {
                let words = frames.map(|frame| {
                    (u64::from(frame.module) | u64::from(frame.offset) << 32).to_le_bytes()
                });
                locked.write_note(Note::Site(signature), words[..depth].as_flattened());
            }
        });
    }

    #[allow(unsafe_code)]
    fn describe_module(&mut self, host: &Host, frame: &Frame) {
        let note = Note::Module(frame.module);
        let cache = cache_of(host).filter(|cache| !cache.has_note(note));
        let is_traced = host.settings.trace.is_some()
            && self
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
        self.push(
            host,
            &Record::Module {
                id: frame.module,
                path,
                build_id,
            },
        );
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

    /// Call on our own stack.
    fn push(&mut self, host: &Host, record: &Record) {
        let Some(path) = host.settings.trace else {
            return;
        };
        let (pid, block_size) = (host.process.pid(), traced_block_size(host));
        let program = Record::Program {
            name: config::program(),
        };
        let is_first = !std::mem::replace(&mut self.has_named_program, true);
        for record in is_first.then_some(&program).into_iter().chain([record]) {
            self.chunk
                .push_or_flush(record, pid, block_size, |bytes| append(path, bytes));
        }
    }

    /// Call on our own stack.
    pub fn flush(&mut self, host: &Host) {
        if let Some(path) = host.settings.trace.filter(|_| !self.chunk.is_empty()) {
            append(
                path,
                self.chunk
                    .finish(host.process.pid(), traced_block_size(host)),
            );
        }
    }

    /// Adds a use of a mapping, whose descriptor may be closed. Call on our own stack.
    pub fn record_mapped(&mut self, host: &Host, path: &[u8], size: u64, read: native::Read) {
        let id = read.file;
        if self.files.is_new(id) {
            self.push(host, &Record::File { id, path, size });
        }
        self.push(host, &Record::Read(read));
    }

    /// Adds a record to the trace, after the name of the file that it is about.
    pub fn record_about(&mut self, host: &Host, descriptor: &Descriptor, record: Record) {
        host.on_own_stack(|| {
            let (id, size) = (descriptor.id.0, descriptor.stamp.size);
            if self.files.is_new(id) {
                with_path(descriptor.file(), |path| {
                    self.push(host, &Record::File { id, path, size })
                });
            }
            self.push(host, &record);
        });
    }
}
