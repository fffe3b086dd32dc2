//! Counters as JSON and as columns, alike in `pcc run` and `pcc stats`.

use std::fmt::Write;

use pcc_cache::counters::{Buffered, Bypass, Count, Counters, Job};
use pcc_policy::Class;
use serde_json::{Map, Value, json};

use crate::support::output::units::{bytes, count, percent, ratio};

/// Why reads took a slower way: a name, its meaning, and how often.
pub type Reason = (&'static str, &'static str, u64);

/// The groups of reasons, by JSON field. Reasons that never came up are among them.
pub fn reasons(counters: &Counters) -> [(&'static str, Vec<Reason>); 2] {
    let bypassed = Bypass::ALL.map(|why| (why.name(), why.help(), counters[why]));
    let buffered = Buffered::ALL.map(|why| (why.name(), why.help(), counters[why]));
    [("bypassed", bypassed.into()), ("buffered", buffered.into())]
}

pub fn by_class(value: impl Fn(Class) -> u64) -> Value {
    let fields = Class::ALL.map(|class| (class.name(), value(class)));
    fields.into_iter().collect()
}

/// Adds the counts, the ratios, the saving and the classes to a JSON object.
pub fn with_counts(mut object: Value, counters: &Counters) -> Value {
    for which in Count::ALL {
        object[which.name()] = counters[which].into();
    }
    object["hit_ratio"] = json!(ratio(counters[Count::Hits], counters.references()));
    for which in Job::ALL {
        object[which.name()] = counters[which].into();
    }
    object["job_disk_bytes"] = json!(counters.job_disk_bytes());
    object["job_hit_ratio"] = json!(counters.job_hit_ratio());
    object["saved_bytes"] = json!(counters.saved_bytes());
    object["classes"] = by_class(|class| counters[class]);
    object
}

/// Adds the reasons that came up, too.
pub fn with_counts_and_reasons(object: Value, counters: &Counters) -> Value {
    let mut object = with_counts(object, counters);
    for (group, reasons) in reasons(counters) {
        let seen = reasons.into_iter().filter(|&(_, _, times)| times > 0);
        let seen = seen.map(|(name, _, times)| (name.into(), times.into()));
        object[group] = seen.collect::<Map<_, _>>().into();
    }
    object
}

/// Reads a report's line. A field that is missing counts as zero.
pub fn from_json(line: &Value) -> Counters {
    let mut counters = Counters::default();
    let number = |value: &Value| value.as_u64().unwrap_or(0);
    for which in Count::ALL {
        counters[which] = number(&line[which.name()]);
    }
    for which in Job::ALL {
        counters[which] = number(&line[which.name()]);
    }
    for class in Class::ALL {
        counters[class] = number(&line["classes"][class.name()]);
    }
    for why in Bypass::ALL {
        counters[why] = number(&line["bypassed"][why.name()]);
    }
    for why in Buffered::ALL {
        counters[why] = number(&line["buffered"][why.name()]);
    }
    counters
}

/// What was counted between two looks. After `pcc stats --zero` that is all of `now`.
pub fn since(now: &Counters, before: &Counters) -> Counters {
    let was_zeroed = now.0.iter().zip(before.0).any(|(now, old)| *now < old);
    match was_zeroed {
        true => *now,
        false => Counters(std::array::from_fn(|at| now.0[at] - before.0[at])),
    }
}

pub fn answer(counters: &Counters) -> String {
    counters.answer(bytes).to_string()
}

/// Of the job, whichever tier served it.
pub fn hit_rate(counters: &Counters) -> String {
    let shown = |ratio| format!("{:.1}%", 100.0 * ratio);
    counters.job_hit_ratio().map_or("-".into(), shown)
}

/// A loss has a minus sign.
pub fn saved(counters: &Counters) -> String {
    match counters.saved_bytes() {
        None => "?".into(),
        Some(lost @ ..0) => format!("-{}", bytes(lost.unsigned_abs())),
        Some(saved) => bytes(saved as u64),
    }
}

pub const TRAFFIC_HEADINGS: [&str; 5] = [">calls", ">hit rate", ">read", ">from disk", ">saved"];

pub fn traffic_cells(counters: &Counters) -> [String; 5] {
    [
        count(counters[Count::Reads]),
        hit_rate(counters),
        bytes(counters.bytes_used()),
        counters.job_disk_bytes().map_or("?".into(), bytes),
        saved(counters),
    ]
}

/// Over bytes in each partition.
pub const CLASS_HEADINGS: [&str; 3] = [">sequential", ">looping", ">other"];
pub const CLASS_CAPTION: &str = "traffic, and bytes held in the segment's partitions:";
/// Over `class_cells`.
pub const SHARE_HEADINGS: [&str; 3] = [">sequential%", ">looping%", ">other%"];

/// Each class's share of the references.
pub fn class_cells(counters: &Counters) -> [String; 3] {
    let counts = Class::ALL.map(|class| counters[class]);
    let all = counts.into_iter().fold(0, u64::saturating_add);
    counts.map(|references| percent(references, all))
}

/// Where the segment's blocks came from.
pub fn segment_sources(counters: &Counters) -> String {
    format!(
        "{} from disk in {} requests, {} from the page cache",
        bytes(counters[Count::DiskBytes]),
        count(counters[Count::DiskReads]),
        bytes(counters[Count::KernelBytes]),
    )
}

pub fn steering(counters: &Counters) -> String {
    let [dropped, prefetched] = [Job::Dropped, Job::Prefetched].map(|which| bytes(counters[which]));
    format!("{dropped} dropped, {prefetched} prefetched")
}

/// A line for each reason that came up.
pub fn reason_lines(counters: &Counters) -> String {
    let mut lines = String::new();
    let units = [
        ("read", "left to the kernel"),
        ("request", "without O_DIRECT"),
    ];
    for ((_, reasons), (unit, fate)) in reasons(counters).into_iter().zip(units) {
        for (name, help, times) in reasons.into_iter().filter(|reason| reason.2 > 0) {
            let (ending, times) = (if times == 1 { "" } else { "s" }, count(times));
            let _ = writeln!(lines, "{times} {unit}{ending} {fate} ({name}): {help}");
        }
    }
    if counters.job_disk_bytes().is_some() && counters.saved_bytes().is_none() {
        lines +=
            "a segment that works alone has no estimate of its saving: `pcc compare` measures it\n";
    }
    lines
}
