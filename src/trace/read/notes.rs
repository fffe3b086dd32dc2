//! The names behind a trace's numbers.

use std::collections::BTreeMap;

use crate::native::{Frame, Record, Way};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// The last program that each pid ran.
    pub programs: BTreeMap<u32, Vec<u8>>,
    pub files: BTreeMap<u64, FileNote>,
    pub modules: BTreeMap<u32, ModuleNote>,
    pub call_sites: BTreeMap<u64, Vec<Frame>>,
    /// Bytes that did not pass through the cache, by way and file.
    pub unseen: BTreeMap<(Way, u64), u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileNote {
    pub path: Vec<u8>,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModuleNote {
    pub path: Vec<u8>,
    pub build_id: Vec<u8>,
}

impl Notes {
    /// Bytes that did not pass through the cache, for each way that some took.
    pub fn unseen_by_way(&self) -> BTreeMap<Way, u64> {
        let mut totals = BTreeMap::new();
        for (&(way, _), &bytes) in self.unseen.iter().filter(|&(_, &bytes)| bytes > 0) {
            let total: &mut u64 = totals.entry(way).or_default();
            *total = total.saturating_add(bytes);
        }
        totals
    }

    pub(super) fn add(&mut self, pid: u32, record: Record) {
        match record {
            Record::Read(_) => {}
            Record::Program { name } => {
                self.programs.insert(pid, name.into());
            }
            Record::File { id, path, size } => {
                self.files.insert(
                    id,
                    FileNote {
                        path: path.into(),
                        size,
                    },
                );
            }
            Record::Module { id, path, build_id } => {
                self.modules.insert(
                    id,
                    ModuleNote {
                        path: path.into(),
                        build_id: build_id.into(),
                    },
                );
            }
            Record::CallSite { signature, frames } => {
                self.call_sites.insert(signature, frames.into());
            }
            Record::Unseen { file, bytes, way } => {
                let total = self.unseen.entry((way, file)).or_default();
                *total = total.saturating_add(bytes);
            }
        }
    }
}
