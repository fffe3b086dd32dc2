//! Segments as files: where they are, what settings make of them, and removing them.

use pcc_settings::Settings;

use crate::facade::cache::Cache;

pub use crate::shared_memory::attach::{Listed, Refusal, disagreement, geometry_for, list, path};

/// Removes the named cache in all its layouts, and returns how many segments that was.
pub fn remove(settings: &Settings) -> std::io::Result<usize> {
    let mut segments = list(settings.dir)?;
    segments.retain(|segment| segment.name.as_bytes() == settings.cache);
    let current = Cache::open(settings).inspect(Cache::reach_all);
    for segment in &segments {
        match std::fs::remove_file(&segment.path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    // A process that is asleep keeps its mapping, and with it the memory.
    if let Ok(cache) = current {
        cache.retire();
        if let Some(mut locked) = cache.lock() {
            locked.give_back(u32::MAX);
            locked.remove_ledgers();
        }
    }
    Ok(segments.len())
}
