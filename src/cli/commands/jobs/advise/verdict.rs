//! Decides whether pcc helps, and puts that into words.

use pcc_policy::Kind;
use pcc_trace::native::Way;
use serde_json::{Value, json};

use super::study::{Point, Study};
use crate::support::output::units::{bytes, count, percent};

// A smaller saving is within the difference between LRU and the kernel, or is not worth a preload.
const LEAST_SHARE_SAVED: f64 = 0.10;
const LEAST_BYTES_SAVED: u64 = 1 << 20;
/// Another policy than the default, or a larger cache, must save this much more to be recommended.
const WORTH_A_CHANGE: f64 = 1.05;
/// Unseen input is mentioned from this share of all input.
const NOTABLE_UNSEEN: f64 = 0.10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Yes,
    No,
    /// Most of the input cannot be judged, or helped.
    Unseen,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Verdict::Yes => "yes",
            Verdict::No => "no",
            Verdict::Unseen => "unseen",
        }
    }
}

pub struct Advice<'a> {
    pub study: &'a Study,
    /// The candidate size at which pcc does best, even if that is not well.
    pub point: Option<&'a Point>,
    memory_allowed: u64,
}

impl<'a> Advice<'a> {
    pub fn new(study: &'a Study, memory_allowed: u64) -> Self {
        let candidates = || study.curve.iter().filter(|point| point.is_candidate);
        let any_helps = candidates().any(|point| helps(study, point));
        let eligible = || candidates().filter(|point| !any_helps || helps(study, point));
        let most = eligible().map(misses_saved).max().unwrap_or(0);
        let point = match most {
            0 => eligible().next_back(),
            _ => {
                eligible().find(|point| misses_saved(point) as f64 * WORTH_A_CHANGE >= most as f64)
            }
        };
        Advice {
            study,
            point,
            memory_allowed,
        }
    }

    pub fn verdict(&self) -> Verdict {
        if self.unseen_bytes() > self.study.bytes_read.max(LEAST_BYTES_SAVED) {
            Verdict::Unseen
        } else if self.helpful_point().is_some() {
            Verdict::Yes
        } else {
            Verdict::No
        }
    }

    /// The answer first, then its grounds.
    pub fn lines(&self) -> Vec<String> {
        let study = self.study;
        let mut lines = vec![match (self.verdict(), self.helpful_point()) {
            (Verdict::Unseen, _) => {
                "No, not for most of this job's input: it came by a way that pcc cannot see.".into()
            }
            (_, Some(point)) => format!(
                "Yes, if the job has only about {} of memory for file data.",
                bytes(point.size)
            ),
            (_, None) => format!("No: {}.", self.reason_against()),
        }];
        lines.extend(self.unseen_line());
        if study.survey.references == 0 {
            lines.push("Static and Go programs, and reads by mmap or io_uring, pass pcc by; `pcc doctor COMMAND` checks a program.".into());
            return lines;
        }
        let (read, data) = (bytes(study.bytes_read), bytes(study.data_bytes()));
        let files = match study.files.len() {
            1 => "1 file".into(),
            many => format!("{} files", count(many as u64)),
        };
        lines.push(format!(
            "pcc saw {read} of reads, over {data} of data in {files}."
        ));
        if let Some(point) = self.helpful_point() {
            let (policy, misses) = best_policy(point);
            let [ours, lru, saved] = [misses, point.lru, misses_saved(point)]
                .map(|misses| bytes(study.bytes_of(misses)));
            let (size, policy, share) = (
                setting(point.size),
                policy.name(),
                percent(misses_saved(point), point.lru),
            );
            lines.push(format!("At {size}, policy {policy} reads {ours} from disk and LRU {lru}: a saving of {saved} ({share})."));
            lines.push(format!(
                "With over {data} to spare, the kernel keeps all of it and pcc saves nothing; {} is allowed here.",
                bytes(self.memory_allowed)
            ));
            lines.push(format!(
                "Try: pcc run --size {size} --policy {policy} -- COMMAND"
            ));
        }
        lines
    }

    pub fn json(&self) -> Value {
        let study = self.study;
        let of_point =
            |misses: fn(&Point) -> u64| self.point.map(|point| study.bytes_of(misses(point)));
        let unseen = study
            .notes
            .unseen_by_way()
            .into_iter()
            .map(|(way, bytes)| (way.name().into(), bytes.into()));
        json!({
            "verdict": self.verdict().name(),
            "size": self.point.map(|point| point.size),
            "policy": self.point.map(|point| best_policy(point).0.name()),
            "disk_bytes": of_point(|point| best_policy(point).1),
            "lru_disk_bytes": of_point(|point| point.lru),
            "saved_bytes": of_point(misses_saved),
            "bytes": study.bytes_read,
            "data_bytes": study.data_bytes(),
            "unseen_bytes": Value::Object(unseen.collect()),
        })
    }

    fn helpful_point(&self) -> Option<&Point> {
        self.point.filter(|point| helps(self.study, point))
    }

    fn reason_against(&self) -> String {
        let Some(point) = self.point else {
            return "pcc saw no reads of files".into();
        };
        let survey = &self.study.survey;
        let only_candidate = self
            .study
            .curve
            .iter()
            .filter(|point| point.is_candidate)
            .count()
            == 1;
        if ((survey.references - survey.blocks) as f64)
            < survey.references as f64 * LEAST_SHARE_SAVED
        {
            "the job reads nearly all of its data only once, so no cache can save much".into()
        } else if u64::from(point.blocks) >= survey.blocks {
            format!(
                "all of the data fits in {}, where the kernel keeps it as well",
                bytes(point.size)
            )
        } else {
            let sizes = if only_candidate {
                format!("at {}", bytes(point.size))
            } else {
                "at any size".into()
            };
            let (saved, share) = (
                bytes(self.study.bytes_of(misses_saved(point))),
                percent(misses_saved(point), point.lru),
            );
            match misses_saved(point) {
                0 => format!("{sizes}, LRU reads no more from disk than pcc"),
                _ => format!(
                    "{sizes}, pcc saves no more than {saved} ({share}) of what LRU reads from disk"
                ),
            }
        }
    }

    fn unseen_bytes(&self) -> u64 {
        self.study
            .notes
            .unseen
            .values()
            .fold(0, |sum, &bytes| sum.saturating_add(bytes))
    }

    fn unseen_line(&self) -> Option<String> {
        let unseen = self.unseen_bytes();
        let all = unseen.saturating_add(self.study.bytes_read);
        let describe = |(way, total)| format!("{} {}", bytes(total), describe(way));
        let ways: Vec<_> = self
            .study
            .notes
            .unseen_by_way()
            .into_iter()
            .map(describe)
            .collect();
        (unseen > LEAST_BYTES_SAVED && unseen as f64 >= all as f64 * NOTABLE_UNSEEN).then(|| {
            format!(
                "{} of the input went past pcc: {}.",
                percent(unseen, all),
                ways.join("; ")
            )
        })
    }
}

fn describe(way: Way) -> &'static str {
    match way {
        Way::Mmap => "mapped with mmap",
        Way::KernelCopy => "by copy_file_range, sendfile or splice",
        Way::Direct => "with the program's own O_DIRECT",
        Way::Unhooked => "by static or Go programs, io_uring, page faults or pipes",
        Way::Other => "in reads that pcc left to the kernel",
    }
}

fn best_policy(point: &Point) -> (Kind, u64) {
    let saved = |misses: u64| point.lru.saturating_sub(misses) as f64;
    if saved(point.gain) > saved(point.pcc) * WORTH_A_CHANGE {
        (Kind::Gain, point.gain)
    } else {
        (Kind::Pcc, point.pcc)
    }
}

fn misses_saved(point: &Point) -> u64 {
    point.lru.saturating_sub(best_policy(point).1)
}

fn helps(study: &Study, point: &Point) -> bool {
    let saved = misses_saved(point);
    saved as f64 >= point.lru as f64 * LEAST_SHARE_SAVED
        && study.bytes_of(saved) >= LEAST_BYTES_SAVED
}

/// A size as `--size` takes it, exactly.
fn setting(size: u64) -> String {
    let unit = [(30, "G"), (20, "M"), (10, "K")]
        .into_iter()
        .find(|&(shift, _)| size.trailing_zeros() >= shift);
    unit.map_or(size.to_string(), |(shift, letter)| {
        format!("{}{letter}", size >> shift)
    })
}
