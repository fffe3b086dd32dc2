//! A first pass over a trace, for what cannot be known while replaying it.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use pcc_policy::baselines::Future;
use pcc_policy::{FileId, Reference};

use super::source::Pass;

#[derive(Default)]
pub struct Survey {
    pub references: u64,
    /// How many different blocks the trace uses.
    pub blocks: u64,
    /// Empty unless it was asked for.
    pub future: Future,
}

impl Survey {
    /// `visit` sees each reference, and whether it is the first to its block.
    pub fn take(
        pass: &mut Pass,
        with_future: bool,
        mut visit: impl FnMut(&Reference, bool),
    ) -> Result<Survey> {
        let mut survey = Survey::default();
        // A bit for each block, since blocks come in runs.
        let mut seen: HashMap<(FileId, u64), u64> = HashMap::default();
        let mut batch = Vec::new();
        while pass.fill(&mut batch)? {
            for reference in &batch {
                let run = seen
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
}
