//! What `pcc` shows of a cache. These read without the lock, so a busy cache's figures may be a
//! moment apart. The library calls none of this: it allocates.

use pcc_policy::{Learned, Signature, SignatureInfo};
use pcc_system::hash::mix;

use crate::counters::Counters;
use crate::operations::wipe::mending;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::{Phase, Slots};
use crate::tables::files::{FileKey, Files};
use crate::tables::notes::{Note, Notes};
use crate::tables::processes::Processes;

/// Blocks in each partition, in the order of `Class::ALL`.
pub type Share = [u64; 3];

pub struct ProcessRow {
    pub pid: u32,
    pub program: Vec<u8>,
    /// Counts and classes. The reasons are kept only in the totals.
    pub counters: Counters,
    /// The blocks that it used last.
    pub share: Share,
}

pub struct ProgramRow {
    pub name: Vec<u8>,
    pub runs: u64,
    pub counters: Counters,
    /// The blocks that its processes, living or not, used last.
    pub share: Share,
}

pub struct Snapshot {
    pub totals: Counters,
    pub partitions: Share,
    /// Blocks that were read ahead or are being read, and are in no partition yet.
    pub pending_blocks: u64,
    /// Blocks that have memory behind them, in use or free.
    pub backed_blocks: u64,
    pub processes: Vec<ProcessRow>,
    pub programs: Vec<ProgramRow>,
}

pub struct FileRow {
    pub key: FileKey,
    /// As it was when the file was first read. `None` if there was no room for it.
    pub path: Option<Vec<u8>>,
    pub size: u64,
    pub blocks: u64,
}

pub struct SiteFrame {
    /// The module's path, if it is still noted.
    pub module: Option<Vec<u8>>,
    pub build_id: Vec<u8>,
    /// A return address, as a virtual address of the module's ELF file.
    pub offset: u32,
}

pub(crate) fn snapshot(segment: &Segment) -> Snapshot {
    let (slots, users) = (Slots::of(segment), Processes::of(segment));
    let (processes, programs) = (users.rows(), users.programs());
    let mut process_shares = vec![Share::default(); processes.len()];
    let mut program_shares = vec![Share::default(); programs.len()];
    let (mut partitions, mut pending_blocks) = (Share::default(), 0);
    for entry in slots.used_entries() {
        match (entry.state().phase(), entry.last_user()) {
            (Phase::Free, _) => {}
            (_, None) => pending_blocks += 1,
            (_, Some(user)) => {
                let process = user.process(processes).map(|row| &mut process_shares[row]);
                let program = user.program(programs).map(|row| &mut program_shares[row]);
                for share in [Some(&mut partitions), process, program]
                    .into_iter()
                    .flatten()
                {
                    share[user.class()] += 1;
                }
            }
        }
    }
    let living = processes
        .iter()
        .zip(process_shares)
        .filter(|(row, _)| !segment.is_gone(row.token()));
    let named = programs
        .iter()
        .zip(program_shares)
        .filter(|(row, _)| row.is_in_use());
    Snapshot {
        totals: users.totals(),
        partitions,
        pending_blocks,
        backed_blocks: slots.backed().into(),
        processes: living
            .map(|(row, share)| ProcessRow {
                pid: row.pid(),
                program: programs
                    .get(row.program())
                    .map(|row| row.name())
                    .unwrap_or_default(),
                counters: row.counters(),
                share,
            })
            .collect(),
        programs: named
            .map(|(row, share)| ProgramRow {
                name: row.name(),
                runs: row.runs(),
                counters: row.counters(),
                share,
            })
            .collect(),
    }
}

pub(crate) fn resident_files(segment: &Segment) -> Vec<FileRow> {
    let entries = Files::of(segment).used_entries().iter();
    let resident = entries.filter(|entry| entry.is_in_use() && entry.blocks() != 0);
    resident
        .map(|entry| {
            let stamp = entry.stamp();
            let path = Notes::of(segment).read(Note::File(stamp.key.id()));
            FileRow {
                key: stamp.key,
                path,
                size: stamp.size,
                blocks: entry.blocks().into(),
            }
        })
        .collect()
}

pub(crate) fn call_stack(segment: &Segment, signature: Signature) -> Option<Vec<SiteFrame>> {
    let site = Notes::of(segment).read(Note::Site(signature))?;
    let frames = site.chunks_exact(8).map(|frame| {
        let [module, offset]: [u32; 2] = bytemuck::pod_read_unaligned(frame);
        let note = Notes::of(segment)
            .read(Note::Module(module))
            .unwrap_or_default();
        let parts = note
            .split_first()
            .and_then(|(&length, rest)| rest.split_at_checked(length.into()));
        SiteFrame {
            module: parts.map(|(_, path)| path.to_vec()),
            build_id: parts
                .map(|(build_id, _)| build_id.to_vec())
                .unwrap_or_default(),
            offset,
        }
    });
    Some(frames.collect())
}

pub(crate) fn signatures(held: &mut Held) -> Vec<SignatureInfo> {
    let mut all = Vec::new();
    mending(held, |held| {
        policy::open(held).map(|policy| policy.signatures(&mut |info| all.push(info)))
    });
    all
}

pub(crate) fn note_call_stack(held: &mut Held, signature: Signature, frames: &[SiteFrame]) {
    let notes = Notes::of(held.segment());
    if frames.is_empty() || notes.has(Note::Site(signature)) {
        return;
    }
    let mut site = Vec::new();
    for frame in frames {
        let path = frame.module.as_deref().unwrap_or_default();
        let length = u8::try_from(frame.build_id.len()).unwrap_or(0);
        let note = [&[length], &frame.build_id[..length.into()], path].concat();
        // The number serves only to find the note again.
        let module = (note.iter()).fold(0, |hash, &byte| mix(hash ^ u64::from(byte))) as u32;
        if !notes.has(Note::Module(module)) {
            notes.write(Note::Module(module), &note);
        }
        site.extend([module, frame.offset]);
    }
    notes.write(Note::Site(signature), bytemuck::cast_slice(&site));
}

pub(crate) fn teach(held: &mut Held, signature: Signature, learned: &Learned) -> bool {
    held.segment().header().status.has_profile.set(1);
    mending(held, |held| policy::open(held)?.teach(signature, learned)).is_some()
}
