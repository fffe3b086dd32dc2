//! A first pass over a trace, for what cannot be known while replaying it.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use pcc_policy::baselines::Future;
use pcc_policy::{FileId, Reference};

use super::source::Pass;

/// The least that `Future` takes for a new block, at the moment when its table grows.
const FUTURE_BYTES_PER_BLOCK: u64 = 46;

#[derive(Default)]
pub struct Survey {
    pub references: u64,
    /// How many different blocks the trace uses.
    pub blocks: u64,
    /// Empty unless it was asked for.
    pub future: Future,
    /// A bit for each block used, in runs of 64.
    used: HashMap<(FileId, u64), u64>,
}

impl Survey {
    /// `visit` sees each reference, and whether it is the first to its block.
    pub fn take(
        pass: &mut Pass,
        with_future: bool,
        mut visit: impl FnMut(&Reference, bool),
    ) -> Result<Survey> {
        let mut survey = Survey::default();
        let mut batch = Vec::new();
        while pass.fill(&mut batch)? {
            if with_future {
                pass.ensure_request_fits(|blocks| blocks * FUTURE_BYTES_PER_BLOCK)?;
            }
            for reference in &batch {
                let run = survey
                    .used
                    .entry((reference.file, reference.block.0 / 64))
                    .or_default();
                let bit = 1 << (reference.block.0 % 64);
                let is_first = *run & bit == 0;
                *run |= bit;
                survey.references += 1;
                survey.blocks += u64::from(is_first);
                ensure!(
                    !with_future || survey.future.push((reference.file, reference.block)),
                    "opt needs the whole trace in memory, and takes at most {} references",
                    Future::MAX_REFERENCES
                );
                visit(reference, is_first);
            }
        }
        Ok(survey)
    }

    /// Numbers the used blocks from 0 without gaps: file by file in the given order, then by position.
    pub fn block_ranks(
        &self,
        file_order: impl Fn(FileId) -> usize,
    ) -> impl Fn(&Reference) -> Option<u64> {
        let mut runs: Vec<_> = self.used.iter().collect();
        runs.sort_by_cached_key(|&(&(file, run), _)| (file_order(file), run));
        let mut ranks = HashMap::default();
        let mut next = 0;
        for (&run, &bits) in runs {
            ranks.insert(run, (next, bits));
            next += u64::from(bits.count_ones());
        }
        move |reference| {
            let (first, bits) = ranks.get(&(reference.file, reference.block.0 / 64))?;
            Some(first + u64::from((bits & ((1 << (reference.block.0 % 64)) - 1)).count_ones()))
        }
    }
}
