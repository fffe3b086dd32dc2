//! The results for one trace, as a table, CSV or JSON.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde_json::json;

use crate::support::output::{Table, escape, units};
use crate::support::replay::Contender;

pub struct Outcome {
    pub contender: Contender,
    pub blocks: u32,
    pub hits: u64,
    pub misses: u64,
}

pub struct Report<'a> {
    pub path: &'a Path,
    pub name: String,
    pub form: &'static str,
    pub block_size: u64,
    pub references: u64,
    pub distinct_blocks: Option<u64>,
    pub outcomes: Vec<Outcome>,
}

impl Report<'_> {
    pub fn json(&self) -> String {
        let line = |outcome: &Outcome| {
            let fields = json!({
                "policy": outcome.contender.name(),
                "blocks": outcome.blocks,
                "references": self.references,
                "hits": outcome.hits,
                "misses": outcome.misses,
                "hit_ratio": self.hit_ratio(outcome),
                "block_size": self.block_size,
                "trace": escape::unicode(self.path.as_os_str().as_bytes()),
            });
            format!("{fields}\n")
        };
        self.outcomes.iter().map(line).collect()
    }

    pub fn csv(&self, with_header: bool) -> String {
        let header = with_header
            .then(|| "policy,blocks,references,hits,misses,hit_ratio,block_size,trace\n".into());
        let Report {
            references,
            block_size,
            ..
        } = self;
        let trace = escape::csv(self.path.as_os_str().as_bytes());
        let line = |outcome @ Outcome {
                        contender,
                        blocks,
                        hits,
                        misses,
                    }: &Outcome| {
            let (policy, ratio) = (contender.name(), self.hit_ratio(outcome));
            format!(
                "{policy},{blocks},{references},{hits},{misses},{ratio:.6},{block_size},{trace}\n"
            )
        };
        header
            .into_iter()
            .chain(self.outcomes.iter().map(line))
            .collect()
    }

    pub fn table(&self) -> String {
        let mut headings = vec![
            "policy",
            ">blocks",
            ">data",
            ">hits",
            ">misses",
            ">hit ratio",
        ];
        headings.extend(
            self.outcomes
                .iter()
                .any(|outcome| outcome.contender.is_opt())
                .then_some(">misses/opt"),
        );
        let mut table = Table::new(&headings);
        for outcome in &self.outcomes {
            let opt = self
                .outcomes
                .iter()
                .find(|other| other.contender.is_opt() && other.blocks == outcome.blocks);
            let cells = [
                outcome.contender.name().into(),
                units::count(outcome.blocks.into()),
                units::bytes(u64::from(outcome.blocks) * self.block_size),
                units::count(outcome.hits),
                units::count(outcome.misses),
                units::percent(outcome.hits, self.references),
            ];
            table.row(
                cells.into_iter().chain(
                    opt.map(|opt| format!("{:.3}", outcome.misses as f64 / opt.misses as f64)),
                ),
            );
        }
        let blocks = self
            .distinct_blocks
            .map_or(String::new(), |blocks| units::count(blocks) + " ");
        let (references, block_size) =
            (units::count(self.references), units::bytes(self.block_size));
        format!(
            "{} ({}): {references} references to {blocks}blocks of {block_size}\n{table}",
            self.name, self.form
        )
    }

    fn hit_ratio(&self, outcome: &Outcome) -> f64 {
        (outcome.hits as f64 / self.references as f64 * 1e6).round() / 1e6
    }
}
