//! Decides whether pcc helps: in the room that the job has, and at the best size.

use std::collections::BTreeMap;

use pcc_policy::{FileId, Kind};
use pcc_trace::native::Way;
use serde_json::{Value, json};

use super::forecast::Forecast;
use super::room::{Basis, Room};
use super::study::{Point, Study};

// A smaller saving is within the difference between LRU and the kernel, or is not worth a preload.
pub const LEAST_SHARE_SAVED: f64 = 0.10;
pub const LEAST_BYTES_SAVED: u64 = 1 << 20;
/// Another policy than the default, or a larger cache, must save this much more to be recommended.
const WORTH_A_CHANGE: f64 = 1.05;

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
    pub room: &'a Room,
    /// The candidate size at which pcc does best, even if that is not well.
    point: Option<&'a Point>,
}

impl<'a> Advice<'a> {
    pub fn new(study: &'a Study, room: &'a Room) -> Self {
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
        Advice { study, room, point }
    }

    fn verdict_if(&self, helps: bool) -> Verdict {
        if self.unseen_bytes() > self.study.bytes_read.max(LEAST_BYTES_SAVED) {
            Verdict::Unseen
        } else if helps {
            Verdict::Yes
        } else {
            Verdict::No
        }
    }

    pub fn verdict_here(&self) -> Verdict {
        let helps = self.study.forecast.is_some_and(|forecast| {
            let share = forecast.share;
            share >= LEAST_SHARE_SAVED && forecast.bytes(share) >= LEAST_BYTES_SAVED as i64
        });
        self.verdict_if(helps && self.excessive_peak().is_none())
    }

    /// What the job held at most, if that is more than it may have.
    pub fn excessive_peak(&self) -> Option<u64> {
        let peak = self.room.holdings?.peak;
        (self.room.basis == Basis::Limit && peak > self.room.memory).then_some(peak)
    }

    /// For data that fits: the memory limit below which the default policy would help.
    pub fn helps_below(&self) -> Option<u64> {
        let (study, data) = (self.study, self.study.data_bytes());
        let smaller = || study.curve.iter().filter(|point| point.size < data);
        let helps =
            |point: &&Point| is_worthwhile(study, point, point.lru.saturating_sub(point.pcc));
        let largest = smaller().rfind(helps)?.size;
        let is_last = smaller().all(|point| point.size <= largest);
        Some(self.room.limit_for(if is_last { data } else { largest }))
    }

    /// The room, or if all fits there, the best size.
    pub fn point_to_show(&self) -> Option<&Point> {
        let mut points = self.study.curve.iter();
        let in_room = points.find(|point| point.size >= self.room.bytes);
        self.study.forecast.and(in_room).or(self.point)
    }

    /// The input that is in no recorded read. Of a mapping, the library may have recorded what was used.
    pub fn unseen_by_way(&self) -> BTreeMap<Way, u64> {
        let mut totals = BTreeMap::<Way, u64>::new();
        for (&(way, file), &bytes) in &self.study.notes.unseen {
            let used = (self.study.files.get(&FileId(file))).filter(|_| way == Way::Mmap);
            let recorded = used.map_or(0, |file| self.study.bytes_of(file.references));
            if bytes > recorded {
                let total = totals.entry(way).or_default();
                *total = total.saturating_add(bytes - recorded);
            }
        }
        totals
    }

    pub fn unseen_bytes(&self) -> u64 {
        (self.unseen_by_way().into_values()).fold(0, u64::saturating_add)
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
        let helps = self.point.is_some_and(|point| helps(study, point));
        let saved =
            |share: fn(&Forecast) -> f64| study.forecast.map_or(0, |it| it.bytes(share(&it)));
        let (forecast, holdings) = (study.forecast, self.room.holdings);
        json!({
            "verdict_here": self.verdict_here().name(),
            "saved_bytes_here": saved(|it| it.share),
            "saved_bytes_here_low": saved(|it| it.low),
            "saved_bytes_here_high": saved(|it| it.high),
            "kernel_disk_bytes_here": forecast.map_or(study.data_bytes(), |it| it.kernel_bytes),
            "room_bytes": self.room.bytes,
            "held_bytes": holdings.map(|it| it.usual),
            "helps_below_bytes": self.helps_below().filter(|_| forecast.is_none()),
            "verdict": self.verdict_if(helps).name(),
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
    is_worthwhile(study, point, misses_saved(point))
}

fn is_worthwhile(study: &Study, point: &Point, saved: u64) -> bool {
    saved as f64 >= point.lru as f64 * LEAST_SHARE_SAVED
        && study.bytes_of(saved) >= LEAST_BYTES_SAVED
}
