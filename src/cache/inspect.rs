//! What `pcc` shows of a cache. These read without the lock, so a busy cache's figures may be a
//! moment apart. The library calls none of this: it allocates.

use pcc_policy::{Learned, Signature, SignatureInfo};
use pcc_system::hash::mix;

use crate::counters::Counters;
use crate::files::FileKey;
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::notes::Note;
use crate::presence::Token;
use crate::roster::LastUser;
use crate::slots::Phase;
use crate::word::Wide;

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

fn read_counters(words: &[Wide]) -> Counters {
    let mut counters = Counters::default();
    counters
        .0
        .iter_mut()
        .zip(words)
        .for_each(|(to, from)| *to = from.get());
    counters
}

impl Cache {
    pub fn snapshot(&self) -> Snapshot {
        let guarded = &self.header().guarded;
        let (processes, programs) = (self.processes(), self.programs());
        let mut process_shares = vec![Share::default(); processes.len()];
        let mut program_shares = vec![Share::default(); programs.len()];
        let (mut partitions, mut pending_blocks) = (Share::default(), 0);
        for entry in self.slots().iter().take(guarded.slots_used.get() as usize) {
            match (entry.state().phase(), LastUser::decode(entry.user.get())) {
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
            .filter(|(row, _)| !self.is_gone(Token(row.token.get())));
        let named = programs
            .iter()
            .zip(program_shares)
            .filter(|(row, _)| row.last_join.get() != 0);
        Snapshot {
            totals: read_counters(&guarded.totals),
            partitions,
            pending_blocks,
            backed_blocks: guarded.slots_backed.get().into(),
            processes: living
                .map(|(row, share)| ProcessRow {
                    pid: row.pid.get(),
                    program: programs
                        .get(row.program.get() as usize)
                        .map(|row| row.name())
                        .unwrap_or_default(),
                    counters: read_counters(&row.counters),
                    share,
                })
                .collect(),
            programs: named
                .map(|(row, share)| ProgramRow {
                    name: row.name(),
                    runs: row.runs.get(),
                    counters: read_counters(&row.counters),
                    share,
                })
                .collect(),
        }
    }

    /// The files that have blocks in the cache.
    pub fn resident_files(&self) -> Vec<FileRow> {
        let entries = self
            .files()
            .iter()
            .take(self.header().guarded.files_used.get() as usize);
        let resident =
            entries.filter(|entry| entry.incarnation.get() != 0 && entry.blocks.get() != 0);
        resident
            .map(|entry| {
                let stamp = entry.stamp();
                let path = self.read_note(Note::File(stamp.key.id()));
                FileRow {
                    key: stamp.key,
                    path,
                    size: stamp.size,
                    blocks: entry.blocks.get().into(),
                }
            })
            .collect()
    }

    /// A signature's call stack, innermost first, if it is still noted.
    pub fn call_stack(&self, signature: Signature) -> Option<Vec<SiteFrame>> {
        let site = self.read_note(Note::Site(signature))?;
        let frames = site.chunks_exact(8).map(|frame| {
            let [module, offset]: [u32; 2] = bytemuck::pod_read_unaligned(frame);
            let note = self.read_note(Note::Module(module)).unwrap_or_default();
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
}

impl Locked<'_> {
    /// What the policy has learned of each signature.
    pub fn signatures(&mut self) -> Vec<SignatureInfo> {
        let mut all = Vec::new();
        self.mending(|locked| {
            locked
                .policy()
                .map(|policy| policy.signatures(&mut |info| all.push(info)))
        });
        all
    }

    /// Notes the call stack of a signature that no process has used here yet.
    pub fn note_call_stack(&mut self, signature: Signature, frames: &[SiteFrame]) {
        if frames.is_empty() || self.cache.has_note(Note::Site(signature)) {
            return;
        }
        let mut site = Vec::new();
        for frame in frames {
            let path = frame.module.as_deref().unwrap_or_default();
            let length = u8::try_from(frame.build_id.len()).unwrap_or(0);
            let note = [&[length], &frame.build_id[..length.into()], path].concat();
            // The number serves only to find the note again.
            let module = (note.iter()).fold(0, |hash, &byte| mix(hash ^ u64::from(byte))) as u32;
            if !self.cache.has_note(Note::Module(module)) {
                self.write_note(Note::Module(module), &note);
            }
            site.extend([module, frame.offset]);
        }
        self.write_note(Note::Site(signature), bytemuck::cast_slice(&site));
    }

    /// Tells the policy what an earlier run learned. False if the cache was damaged, and is now empty.
    pub fn teach(&mut self, signature: Signature, learned: &Learned) -> bool {
        self.mending(|locked| locked.policy()?.teach(signature, learned))
            .is_some()
    }
}
