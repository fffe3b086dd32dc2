//! How orderly a job reads, which says how far a replay can be trusted.

use foldhash::HashMap;
use pcc_policy::{FileId, Reference};

/// The shares of all references from which a job counts as scattered, and as uneven.
const SCATTERED: f64 = 0.02;
const UNEVEN: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// File after file, the same way each time.
    Regular,
    /// Whole files, but other ones or in another order each time.
    Uneven,
    /// It jumps about within files.
    Scattered,
}

#[derive(Default)]
struct Place {
    block: u64,
    next_file: Option<FileId>,
}

#[derive(Default)]
pub struct Tracker {
    places: HashMap<FileId, Place>,
    file: Option<FileId>,
    /// Another file came after the previous one last time.
    is_detour: bool,
    references: u64,
    jumps: u64,
    detours: u64,
}

impl Tracker {
    pub fn note(&mut self, &Reference { file, block, .. }: &Reference) {
        if let Some(previous) = self.file.replace(file).filter(|&previous| previous != file) {
            let next_file = &mut self.places.entry(previous).or_default().next_file;
            self.is_detour = next_file.replace(file).is_some_and(|usual| usual != file);
        }
        let place = self.places.entry(file).or_default();
        self.jumps += u64::from(block.0 != 0 && block.0.wrapping_sub(place.block) > 1);
        place.block = block.0;
        self.detours += u64::from(self.is_detour);
        self.references += 1;
    }

    pub fn order(&self) -> Order {
        let share = |count: u64| count as f64 / self.references as f64;
        if share(self.jumps) >= SCATTERED {
            Order::Scattered
        } else if share(self.detours) >= UNEVEN {
            Order::Uneven
        } else {
            Order::Regular
        }
    }
}
