//! Watching over a job's memory from outside. The library gives the segment's memory back only as the
//! program reads, and a segment of a chosen size can be large enough to get the program killed.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use pcc_cache::{Cache, Sizing};
use pcc_settings::{Scope, Settings, Size};
use pcc_system::clock::Tick;
use pcc_system::memory::{Gauge, Headroom, lasts};

use crate::support::cache::access;
use crate::support::output::{units::bytes, warn};

const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
/// While there is nothing to give back. A segment takes longer than this to grow large.
const IDLE_PAUSE: Duration = Duration::from_millis(20);
/// Between two checks that the cache is still the same one.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A job that is growing gets at once what it will take in this time.
const HORIZON: Duration = Duration::from_millis(50);
/// Less growth than this is noise in the kernel's counters.
const MIN_STEP: u64 = 1 << 20;
/// In blocks, so that others get the lock in between.
const PORTION: u64 = 1024;

/// What the job held beside the segment, and when.
#[derive(Clone, Copy)]
struct Look {
    own: u64,
    time: Instant,
}

pub struct Keeper<'a> {
    settings: Settings<'a>,
    gauge: Gauge,
    cache: Option<Cache>,
    opened: Instant,
    last: Option<Look>,
    kills: Option<u64>,
}

fn backed_bytes(cache: &Cache) -> u64 {
    let blocks = i64::from(cache.geometry().config.slots) - cache.room();
    access::bytes_of(cache, blocks.max(0) as u64)
}

impl<'a> Keeper<'a> {
    pub fn new(settings: Settings<'a>) -> Self {
        let gauge = Gauge::of_this_process();
        Self {
            kills: gauge.kills(),
            gauge,
            cache: None,
            opened: Instant::now(),
            last: None,
            settings,
        }
    }

    fn asks_for_a_size(&self) -> bool {
        (self.settings.size).is_some_and(|size| size != Size::Bytes(0))
    }

    /// Gives back what the job lacks, and says when to look again.
    pub fn look(&mut self) -> Duration {
        if self.settings.scope == Scope::Process || self.settings.disable {
            return Duration::from_secs(3600);
        }
        if self.opened.elapsed() >= LONGEST_PAUSE {
            (self.cache, self.opened) =
                (self.cache.take().filter(Cache::is_current), Instant::now());
        }
        let known = self.cache.take().filter(|cache| !cache.is_retired());
        let cache = known.or_else(|| Cache::open(&self.settings).ok());
        let pause = match &cache {
            Some(cache) if cache.geometry().sizing == Sizing::Chosen => self.relieve(cache),
            None if self.asks_for_a_size() => IDLE_PAUSE,
            _ => LONGEST_PAUSE,
        };
        self.cache = cache;
        pause
    }

    /// What to keep free beyond the reserve, by how fast the job has grown since the last step.
    fn margin(&mut self, headroom: Headroom, backed: u64) -> u64 {
        let now = Look {
            own: (headroom.limit.saturating_sub(headroom.available)).saturating_sub(backed),
            time: Instant::now(),
        };
        let last = *self.last.get_or_insert(now);
        let (step, elapsed) = (now.own.saturating_sub(last.own), now.time - last.time);
        if step >= MIN_STEP || elapsed >= HORIZON {
            self.last = Some(now);
        }
        if step < MIN_STEP {
            return 0;
        }
        let expected = step as f64 * HORIZON.div_duration_f64(elapsed.max(SHORTEST_PAUSE));
        (expected as u64).min(headroom.limit / 4)
    }

    fn relieve(&mut self, cache: &Cache) -> Duration {
        let headroom = self.gauge.watch(Tick::now());
        let margin = self.margin(headroom, backed_bytes(cache));
        let lacking = u64::try_from(margin as i64 - headroom.spare()).unwrap_or(0);
        let mut blocks = lacking / cache.block_size() as u64;
        // Memory that other jobs were charged for would not help this one.
        if blocks > 0 && !cache.is_charged_to(self.gauge.allowance()) {
            return IDLE_PAUSE;
        }
        while let portion @ 1.. = blocks.min(PORTION) as u32
            && let Some(given @ 1..) = access::if_lockable(cache, |it| it.give_back(portion))
        {
            blocks = blocks.saturating_sub(given.into());
        }
        let safe = Duration::from_nanos(lasts(headroom.available as i64 / 2) as u64);
        safe.max(match backed_bytes(cache) {
            0 => IDLE_PAUSE,
            _ => SHORTEST_PAUSE,
        })
    }

    /// If the job failed and the kernel has killed for lack of memory, says what part pcc had in that.
    pub fn explain(&self, status: ExitStatus) {
        if status.success() || self.kills.is_none() || self.gauge.kills() <= self.kills {
            return;
        }
        let is_killed = status.signal() == Some(libc::SIGKILL);
        let victim = match is_killed || status.code() == Some(128 + libc::SIGKILL) {
            true => "the job",
            false => "a process",
        };
        let allowed = bytes(self.gauge.allowed());
        let is_chosen = |cache: Cache| cache.geometry().sizing == Sizing::Chosen;
        let shared = || bytes(access::memory_taken(&self.settings));
        let smaller = "leave the size unset or lower it";
        let (share, advice) = match self.settings.scope {
            Scope::Process if self.asks_for_a_size() => {
                ("up to PCC_SIZE in each process".into(), smaller.into())
            }
            Scope::Process => ("a small part".into(), "the job needs more memory".into()),
            Scope::User if Cache::open(&self.settings).is_ok_and(is_chosen) => {
                (shared(), format!("`pcc drop` the cache, and {smaller}"))
            }
            Scope::User => (shared(), String::from("the job needs more memory")),
        };
        warn(format_args!(
            "the kernel killed {victim} for lack of memory; of the {allowed} allowed, pcc held {share}: {advice}"
        ));
    }
}
