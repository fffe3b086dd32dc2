//! Observing a read, whoever served its bytes: its signature, the batch of references and counts, the
//! trace, and the report that they add up to.

pub mod batch;
mod recorder;
pub mod report;
pub mod signature;

use std::ops::Range;

use pcc_policy::Signature;
use pcc_trace::native::{Read, Record, Way};

use self::batch::Batch;
use self::recorder::{Recorder, traced_block_size};
use self::signature::{Caller, Unwinder};
use crate::files::descriptor::Descriptor;
use crate::files::streams::Stream;
use crate::runtime::process::Host;

/// One thread's. All zeroes is a new one.
#[repr(C)]
pub struct Observer {
    pub batch: Batch,
    recorder: Recorder,
    unwinder: Unwinder,
}

impl Observer {
    #[inline]
    pub fn signature(&mut self, host: &Host, caller: Caller) -> Signature {
        let signature = Signature(self.unwinder.signature(caller));
        if self.recorder.is_new_site(signature) {
            self.recorder
                .describe_site(host, &mut self.unwinder, signature, caller);
        }
        signature
    }

    /// The signature that the stream's current read counts under.
    #[inline]
    pub fn call_site(&mut self, host: &Host, stream: &mut Stream, caller: Caller) -> Signature {
        let kind = self
            .batch
            .attachment()
            .map(|attachment| attachment.cache.geometry().config.kind);
        match kind.is_some_and(|kind| kind.uses_signatures()) {
            true => stream.attribute(self.signature(host, caller)),
            false => Signature::default(),
        }
    }

    #[cold]
    pub fn record_read(
        &mut self,
        host: &Host,
        descriptor: &Descriptor,
        stream: &Stream,
        bytes: Range<u64>,
        caller: Caller,
    ) {
        let end = bytes.end.div_ceil(traced_block_size(host).into()) as u32;
        let attributed = stream.signature_at(descriptor.id, end);
        let Signature(signature) = attributed.unwrap_or_else(|| self.signature(host, caller));
        let read = Read {
            signature,
            file: descriptor.id.0,
            stream: descriptor.opening,
            offset: bytes.start,
            length: bytes.end - bytes.start,
        };
        self.recorder
            .record_about(host, descriptor, Record::Read(read));
    }

    /// Notes input that came by a way that the segment has no part in.
    pub fn record_unseen(&mut self, host: &Host, descriptor: &Descriptor, bytes: u64, way: Way) {
        if host.settings.trace.is_some() {
            let file = descriptor.id.0;
            self.recorder
                .record_about(host, descriptor, Record::Unseen { file, bytes, way });
        }
    }

    /// Call on our own stack.
    pub fn record_mapped(&mut self, host: &Host, path: &[u8], size: u64, read: Read) {
        self.recorder.record_mapped(host, path, size, read);
    }

    /// Makes the thread's work visible. Call on our own stack.
    pub fn flush(&mut self, host: &Host, must: bool) {
        self.batch.flush(host, must);
        self.recorder.flush(host);
    }

    /// Drops what belongs to the parent process.
    pub fn start_over(&mut self) {
        self.batch.start_over();
        self.recorder.clear();
    }

    /// After a call that was abandoned halfway.
    pub fn recover(&mut self) {
        self.unwinder.start_over();
    }
}
