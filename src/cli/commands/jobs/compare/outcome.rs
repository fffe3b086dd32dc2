//! What the rounds showed, for people and as JSON.

use std::fmt;

use serde_json::{Value, json};

use super::runner::Run;
use crate::support::cache::walk::count_files;
use crate::support::output::{Table, units};

/// A difference below this share is called none, even if the rounds agree on it.
const NOTICEABLE: f64 = 0.02;

#[derive(Clone, Copy)]
struct Spread {
    median: f64,
    min: f64,
    max: f64,
}

impl Spread {
    /// There is at least one value.
    fn of(values: impl Iterator<Item = f64>) -> Spread {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Spread {
            median,
            min: values[0],
            max: values[last],
        }
    }

    fn over(self, base: Spread) -> Option<f64> {
        (base.median > 0.0).then(|| self.median / base.median)
    }

    /// `40% less`. `None` if the rounds overlap, and so show no difference.
    fn difference_from(self, base: Spread) -> Option<String> {
        let change = self.over(base)? - 1.0;
        let overlaps = self.min <= base.max && base.min <= self.max;
        let direction = if change < 0.0 { "less" } else { "more" };
        (!overlaps && change.abs() >= NOTICEABLE)
            .then(|| format!("{:.0}% {direction}", 100.0 * change.abs()))
    }
}

struct Measure {
    field: &'static str,
    heading: &'static str,
    of: fn(&Run) -> f64,
    is_bytes: bool,
}

const DISK: Measure = Measure {
    field: "disk_bytes",
    heading: "read from disk",
    of: |run| run.disk_bytes as f64,
    is_bytes: true,
};
const WRITTEN: Measure = Measure {
    field: "written_bytes",
    heading: "written",
    of: |run| run.written_bytes as f64,
    is_bytes: true,
};
const TIME: Measure = Measure {
    field: "seconds",
    heading: "time",
    of: |run| run.time.as_secs_f64(),
    is_bytes: false,
};

impl Measure {
    fn text(&self, spread: Spread) -> String {
        let [median, min, max] =
            [spread.median, spread.min, spread.max].map(|value| match self.is_bytes {
                true => units::bytes(value as u64),
                false => format!("{value:.*} s", if value < 1.0 { 3 } else { 2 }),
            });
        if min == max {
            median
        } else {
            format!("{median} ({min} to {max})")
        }
    }

    fn json(&self, spread: Spread) -> Value {
        let number = |value: f64| {
            if self.is_bytes {
                json!(value as u64)
            } else {
                json!(value)
            }
        };
        json!({"median": number(spread.median), "min": number(spread.min), "max": number(spread.max)})
    }
}

pub struct Outcome {
    pub without: Vec<Run>,
    pub with: Vec<Run>,
    /// The memory that the runs had.
    pub memory: u64,
    pub files: usize,
    pub file_bytes: u64,
}

impl Outcome {
    fn spreads(&self, measure: &Measure) -> [Spread; 2] {
        [&self.without, &self.with].map(|runs| Spread::of(runs.iter().map(measure.of)))
    }

    fn ratio(&self, measure: &Measure) -> Option<f64> {
        let [without, with] = self.spreads(measure);
        with.over(without)
    }

    fn has_same_output(&self) -> bool {
        all_alike(self.without.iter().chain(&self.with))
    }

    pub fn json(&self) -> Value {
        let side = |index: usize| {
            let fields =
                [DISK, WRITTEN, TIME].map(|it| (it.field, it.json(self.spreads(&it)[index])));
            Value::from_iter(fields)
        };
        json!({
            "rounds": self.with.len(),
            "memory": self.memory,
            "files": self.files,
            "file_bytes": self.file_bytes,
            "without": side(0),
            "with": side(1),
            "disk_ratio": self.ratio(&DISK),
            "time_ratio": self.ratio(&TIME),
            "same_output": self.has_same_output(),
        })
    }

    fn answer(&self) -> String {
        let [disk, time] = [DISK, TIME].map(|measure| {
            let [without, with] = self.spreads(&measure);
            with.difference_from(without)
        });
        let time = time.map_or("about as long".into(), |it| it + " time");
        match self.ratio(&DISK) {
            Some(_) => {
                let disk = disk.unwrap_or("about as much".into());
                format!("With pcc the job read {disk} from disk, and took {time}.")
            }
            None => format!(
                "With pcc the job took {time}. Without it, it read nothing from a local disk."
            ),
        }
    }
}

fn all_alike<'a>(runs: impl Iterator<Item = &'a Run>) -> bool {
    let results: Vec<_> = runs.map(|run| (run.stdout_checksum, run.status)).collect();
    results.windows(2).all(|pair| pair[0] == pair[1])
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(&["", "without pcc", "with pcc", ">ratio"]);
        let writes = self
            .spreads(&WRITTEN)
            .iter()
            .any(|it| it.median >= f64::from(1 << 20));
        for measure in [Some(DISK), writes.then_some(WRITTEN), Some(TIME)]
            .iter()
            .flatten()
        {
            let [without, with] = self.spreads(measure).map(|it| measure.text(it));
            let ratio = self
                .ratio(measure)
                .map_or("-".into(), |it| format!("{it:.2}"));
            table.row([measure.heading.into(), without, with, ratio]);
        }
        let rounds = match self.with.len() {
            1 => "One round".into(),
            rounds => format!("Median (range) of {rounds} rounds"),
        };
        writeln!(
            f,
            "{}\n\n{table}\n{rounds} in {} of memory, with {} ({}) evicted before each run.",
            self.answer(),
            units::bytes(self.memory),
            count_files(self.files),
            units::bytes(self.file_bytes),
        )?;
        if self.file_bytes < self.memory / 2 {
            writeln!(
                f,
                "The files fit in that memory; --memory SIZE tries the job with less."
            )?;
        }
        let output = match self.has_same_output() {
            true => "was the same in every run",
            false if self.without.len() > 1 && all_alike(self.without.iter()) => {
                "differed, but only with pcc"
            }
            false => "differed from run to run",
        };
        writeln!(f, "The output {output}.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_claimed_only_beyond_the_spread() {
        let spread = |values: &[f64]| Spread::of(values.iter().copied());
        let base = spread(&[110.0, 90.0, 100.0]);
        let difference = |values| spread(values).difference_from(base);
        assert_eq!(difference(&[50.0, 70.0]).as_deref(), Some("40% less"));
        assert_eq!(difference(&[150.0]).as_deref(), Some("50% more"));
        assert_eq!(difference(&[50.0, 50.0, 95.0]), None);
        assert_eq!(spread(&[99.0]).difference_from(spread(&[100.0])), None);
    }
}
