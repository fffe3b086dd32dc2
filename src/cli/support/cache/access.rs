//! Opening a cache that programs are using, without getting in their way.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pcc_cache::segment::{self, Listed, Refusal};
use pcc_cache::{Cache, Geometry, Locked};
use pcc_policy::Kind;
use pcc_settings::{Scope, Settings};

use crate::support::Usage;
use crate::support::output::{escape, units, warn};
use crate::support::settings::as_path;
use crate::support::signals::{self, Blocked};

const LOCK_ATTEMPTS: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

fn refused(settings: &Settings, refusal: Refusal) -> anyhow::Error {
    match refusal {
        Refusal::Absent => anyhow!(
            "there is no cache named {} in {}: `pcc run -- COMMAND` creates it",
            name(settings),
            escape::terminal(settings.dir)
        ),
        _ => anyhow!(
            "{}: {refusal}",
            escape::terminal(segment::path(settings).bytes())
        ),
    }
}

/// The user's segments. A folder that does not exist has none.
pub fn segments(settings: &Settings) -> Result<Vec<Listed>> {
    match segment::list(settings.dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.with_context(|| escape::terminal(settings.dir)),
    }
}

pub fn open(settings: &Settings) -> Result<Cache> {
    Cache::open(settings).map_err(|refusal| refused(settings, refusal))
}

pub fn open_if_present(settings: &Settings) -> Result<Option<Cache>> {
    match Cache::open(settings) {
        Err(Refusal::Absent) => Ok(None),
        opened => opened.map(Some).map_err(|why| refused(settings, why)),
    }
}

pub fn open_or_create(settings: &Settings) -> Result<Cache> {
    if settings.scope == Scope::Process {
        bail!(Usage(
            "with PCC_SCOPE=process there is no shared cache to put anything in".into()
        ));
    }
    let cache = Cache::attach(settings).map_err(|refusal| refused(settings, refusal))?;
    if let Some(message) = segment::disagreement(settings, cache.geometry()) {
        warn(escape::terminal(message.bytes()));
    }
    Ok(cache)
}

/// Runs a short step under the cache's lock. Signals wait meanwhile: Ctrl-Z would hold up every
/// program, and Ctrl-C would cost the cache its contents.
pub fn locked<T>(cache: &Cache, step: impl FnOnce(&mut Locked) -> T) -> Result<T> {
    for _ in 0..LOCK_ATTEMPTS {
        let blocked = Blocked::new(signals::all());
        if let Some(mut locked) = cache.lock() {
            return Ok(step(&mut locked));
        }
        drop(blocked);
        std::thread::sleep(LOCK_PAUSE);
    }
    bail!(
        "cannot get the cache's lock: the process that holds it is stopped or stuck. \
         Continue or end that process, or start afresh with `pcc drop`"
    )
}

/// The same with one attempt, for a step that can be done without.
pub fn if_lockable<T>(cache: &Cache, step: impl FnOnce(&mut Locked) -> T) -> Option<T> {
    let _blocked = Blocked::new(signals::all());
    cache.lock().map(|mut locked| step(&mut locked))
}

/// What the segment's file takes now, with its ledgers.
pub fn memory_taken(settings: &Settings) -> u64 {
    let file = fs::symlink_metadata(as_path(segment::path(settings).bytes()));
    file.map_or(0, |file| file.blocks() * 512)
}

pub fn name(settings: &Settings) -> String {
    escape::terminal(settings.cache)
}

/// `256 MiB, policy pcc, blocks of 4.0 KiB`
pub fn describe(geometry: &Geometry) -> String {
    format!(
        "{}, policy {}, blocks of {}",
        units::bytes(geometry.size),
        geometry.config.kind.name(),
        units::bytes(geometry.config.block_size.into())
    )
}

pub fn bytes_of(cache: &Cache, blocks: u64) -> u64 {
    blocks.saturating_mul(cache.block_size() as u64)
}

pub fn ensure_signatures(cache: &Cache) -> Result<()> {
    let kind = cache.geometry().config.kind;
    let others = Kind::ALL.into_iter().filter(|kind| kind.uses_signatures());
    ensure!(
        kind.uses_signatures(),
        "this cache's policy, {}, does not tell call sites apart; these do: {}",
        kind.name(),
        others.map(Kind::name).collect::<Vec<_>>().join(", ")
    );
    Ok(())
}

/// Waits until the library would keep blocks of these versions.
pub fn wait_until_settled<'a>(stamps: impl IntoIterator<Item = &'a pcc_cache::Stamp>) {
    /// The clock of file times moves in steps of up to this.
    const TICK: Duration = Duration::from_millis(10);
    let longest = stamps.into_iter().map(pcc_cache::Stamp::unsettled_ns).max();
    if let Some(left @ 1..) = longest {
        std::thread::sleep(Duration::from_nanos(left as u64) + TICK);
    }
}
