//! `pcc profile`

mod format;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use pcc_cache::{Cache, SiteFrame, rescaled};
use pcc_policy::Learned;

use crate::support::cache::access;
use crate::support::cache::sites::{self, View};
use crate::support::output::{self, escape, warn};
use crate::support::settings::{CacheFlags, NewCacheFlags, as_path};
use crate::support::symbols;
use format::{Entry, MAX_BYTES, Profile};

/// Carry what a cache has learned of call sites to another cache
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the learned signatures to a file
    ///
    /// The file holds counts, call stacks and the paths of programs, and nothing of the files that they
    /// read.
    Save {
        /// The file to write; - is standard output
        file: PathBuf,

        #[command(flatten)]
        cache: CacheFlags,
    },
    /// Teach a cache the signatures in a file, creating the cache if need be
    ///
    /// Entries of a program that has been rebuilt are ignored, and so are those of signatures that the
    /// cache has already seen at work. A damaged file changes nothing.
    Load {
        /// The file to read; - is standard input
        file: PathBuf,

        #[command(flatten)]
        cache: NewCacheFlags,
    },
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Save { file, cache } => save(&file, &access::open(&cache.resolve()?.parse()?)?)?,
        Action::Load { file, cache } => {
            let values = cache.resolve()?;
            let profile = read(&file).with_context(|| escape::path(&file))?;
            load(&profile, &access::open_or_create(&values.parse()?)?)?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn evidence(learned: &Learned) -> u64 {
    learned.seq_count.saturating_add(learned.loop_count)
}

fn save(path: &Path, cache: &Cache) -> Result<()> {
    access::ensure_signatures(cache)?;
    let block_size = cache.block_size() as u64;
    let entries = sites::all(cache)?
        .into_iter()
        .filter_map(|(signature, views)| {
            let in_blocks = |view: &View| rescaled(&view.info.learned, view.unit_bytes, block_size);
            let best = views.iter().map(in_blocks).max_by_key(evidence);
            Some(Entry {
                signature,
                learned: best.filter(|learned| evidence(learned) > 0)?,
                stack: cache.call_stack(signature).unwrap_or_default(),
            })
        });
    let profile = Profile {
        block_size: cache.geometry().config.block_size,
        entries: entries.collect(),
    };
    ensure!(
        !profile.entries.is_empty(),
        "the cache has learned nothing yet: run the job under it first"
    );
    output::write_file(path, |out| Ok(out.write_all(profile.encode().as_bytes())?))?;
    if path != "-" {
        let (saved, name) = (count_signatures(profile.entries.len()), escape::path(path));
        output::print(format_args!("saved {saved} to {name}\n"))?;
    }
    Ok(())
}

fn read(path: &Path) -> Result<Profile> {
    let source: Box<dyn Read> = match path == "-" {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path)?),
    };
    let mut bytes = Vec::new();
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Profile::decode(&bytes)
}

fn load(profile: &Profile, cache: &Cache) -> Result<()> {
    access::ensure_signatures(cache)?;
    let mut builds = Builds::default();
    let (mut fresh, rebuilt): (Vec<_>, Vec<_>) = (profile.entries.iter())
        .partition(|entry| !entry.stack.iter().any(|frame| builds.was_rebuilt(frame)));
    let mut at_work = sites::all(cache)?;
    at_work.retain(|_, views| views[0].info.references > 0);
    let offered = fresh.len();
    fresh.retain(|entry| !at_work.contains_key(&entry.signature));
    // A small cache's table keeps the last ones.
    fresh.sort_by_key(|entry| evidence(&entry.learned));
    let learned_in =
        |entry: &Entry, unit| rescaled(&entry.learned, profile.block_size.into(), unit);
    for entry in &fresh {
        let learned = learned_in(entry, cache.block_size() as u64);
        let is_taught = access::locked(cache, |locked| {
            locked.note_call_stack(entry.signature, &entry.stack);
            locked.teach(entry.signature, &learned)
        })?;
        ensure!(
            is_taught,
            "the cache was damaged, and is now empty: load again"
        );
    }

    // Ledgers that come later learn from the segment. One that is damaged is emptied by its job.
    let _ = access::locked(cache, |locked| {
        locked.visit_ledgers(|_, ledger| {
            let (unit, mut policy) = (ledger.shape().extent_bytes(), ledger.policy()?);
            (fresh.iter())
                .try_for_each(|entry| policy.teach(entry.signature, &learned_in(entry, unit)))
        })
    })?;

    let held = sites::all(cache)?;
    let loaded = (fresh.iter())
        .filter(|entry| held.contains_key(&entry.signature))
        .count();
    if loaded < fresh.len() {
        let left_out = count_signatures(fresh.len() - loaded);
        warn(format_args!(
            "a cache of this size has no room for {left_out}"
        ));
    }
    let mut line = format!("loaded {}", count_signatures(loaded));
    for (ignored, why) in [
        (rebuilt.len(), "of programs or libraries that were rebuilt"),
        (offered - fresh.len(), "that the cache already knows"),
    ] {
        if ignored > 0 {
            line += &format!("; ignored {ignored} {why}");
        }
    }
    Ok(output::print(line + "\n")?)
}

fn count_signatures(number: usize) -> String {
    format!("{number} signature{}", if number == 1 { "" } else { "s" })
}

/// The build id of each module that is on this machine now.
///
/// A rebuilt program has new signatures anyway; ignoring its old ones keeps them from taking room.
/// A module that is missing may yet be installed, so its entries stay.
#[derive(Default)]
struct Builds(HashMap<Vec<u8>, Option<Vec<u8>>>);

impl Builds {
    fn was_rebuilt(&mut self, frame: &SiteFrame) -> bool {
        let Some(module) = &frame.module else {
            return false;
        };
        let current =
            (self.0.entry(module.clone())).or_insert_with(|| symbols::build_id(as_path(module)));
        current.as_ref().is_some_and(|id| *id != frame.build_id)
    }
}
