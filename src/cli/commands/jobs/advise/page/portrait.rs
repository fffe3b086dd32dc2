//! What the `pcc` policy makes of a trace at one size, over time and by call site.

use anyhow::Result;
use foldhash::HashMap;
use pcc_policy::{Class, Config, FileId, Kind, Params, ProcessId, Reference, Signature, VecCache};

use super::super::study::Study;
use crate::support::replay::Source;

// References are counted in a grid, so that the page's size does not grow with the trace.
const MAX_COLUMNS: u64 = 400;
const MAX_ROWS: u64 = 160;

/// A count for each class, in the order of [`Class::ALL`].
pub type ByClass = [u64; 3];

pub fn commonest(counts: &ByClass) -> Option<Class> {
    let classes = Class::ALL
        .into_iter()
        .zip(counts)
        .filter(|&(_, &count)| count > 0);
    classes
        .max_by_key(|&(_, count)| count)
        .map(|(class, _)| class)
}

pub struct Portrait {
    pub cache_blocks: u32,
    /// A row for each range of blocks, from the first; in it a cell for each stretch of time.
    pub grid: Vec<Vec<ByClass>>,
    /// After so many references, the blocks in each partition.
    pub partitions: Vec<(u64, [u32; 3])>,
    /// The busiest first.
    pub sites: Vec<Site>,
}

pub struct Site {
    pub signature: Signature,
    /// The first process and file that it read for.
    pub process: ProcessId,
    pub file: FileId,
    pub reads_other_files: bool,
    pub references: u64,
    pub hits: u64,
    /// What the policy takes it for in the end, as in `pcc explain`. `None` if it has forgotten the site.
    pub class: Option<Class>,
    pub period: Option<u64>,
}

impl Site {
    fn first_seen_in(reference: &Reference) -> Site {
        let &Reference {
            signature,
            process,
            file,
            ..
        } = reference;
        Site {
            signature,
            process,
            file,
            reads_other_files: false,
            references: 0,
            hits: 0,
            class: None,
            period: None,
        }
    }
}

impl Portrait {
    /// The study holds at least one reference.
    pub fn of(source: &Source, study: &Study, cache_blocks: u32) -> Result<Portrait> {
        let survey = &study.survey;
        let rank_of = survey.block_ranks(|file| study.files[&file].order);
        let (columns, rows) = (
            survey.references.min(MAX_COLUMNS),
            survey.blocks.min(MAX_ROWS),
        );
        let column_at = |time: u64| (time * columns / survey.references) as usize;
        let mut grid = vec![vec![[0; 3]; columns as usize]; rows as usize];
        let mut partitions = vec![(0, [0; 3])];
        let mut sites = HashMap::default();

        let block_size = study.block_size as u32;
        let mut cache = VecCache::new(Config {
            kind: Kind::Pcc,
            slots: cache_blocks,
            block_size,
            params: Params::default(),
        });
        let mut pass = source.pass("plotting")?;
        let (mut batch, mut time) = (Vec::new(), 0);
        while pass.fill(&mut batch)? {
            for reference in &batch {
                let access = cache.access(reference)?;
                let site = sites
                    .entry(reference.signature)
                    .or_insert_with(|| Site::first_seen_in(reference));
                site.references += 1;
                site.hits += u64::from(access.hit);
                site.reads_other_files |= site.file != reference.file;

                let row = rank_of(reference)
                    .map(|rank| &mut grid[(rank * rows / survey.blocks) as usize]);
                if let Some(cell) = row.and_then(|row| row.get_mut(column_at(time))) {
                    cell[access.class as usize] += 1;
                }
                time += 1;
                if column_at(time) != column_at(time - 1) {
                    partitions.push((time, cache.policy()?.partition_sizes()));
                }
            }
        }
        cache.policy()?.signatures(&mut |known| {
            sites
                .entry(known.signature)
                .and_modify(|site| (site.class, site.period) = (Some(known.class), known.period));
        });
        let mut sites: Vec<_> = sites.into_values().collect();
        sites.sort_by_key(|site| (std::cmp::Reverse(site.references), site.signature));
        Ok(Portrait {
            cache_blocks,
            grid,
            partitions,
            sites,
        })
    }
}
