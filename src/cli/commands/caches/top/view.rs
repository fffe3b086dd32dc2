//! One screen of `pcc top`: memory as it is now, traffic as it was since the last look.

use std::cmp::Reverse;
use std::time::Duration;

use pcc_cache::Snapshot;
use pcc_cache::counters::{Count, Counters};
use pcc_policy::Class;

use crate::commands::caches::stats::Stats;
use crate::support::cache::access;
use crate::support::cache::counters::{self, CLASS_HEADINGS};
use crate::support::output::style::{self, BOLD, paint};
use crate::support::output::units::{bytes, count, percent};
use crate::support::output::{Table, escape};

/// What a partition's line takes besides its bar.
const BESIDE_BAR: usize = 48;
const MAX_JOBS: usize = 3;

#[derive(Clone, Copy)]
pub struct Choices {
    pub programs: bool,
    pub by_memory: bool,
}

impl Choices {
    pub fn keys(self) -> String {
        let rows = ["programs", "processes"][usize::from(self.programs)];
        let order = ["memory", "traffic"][usize::from(self.by_memory)];
        let [p, m, q] = ["p", "m", "q"].map(|key| paint(BOLD, key));
        format!("{p} show {rows}   {m} sort by {order}   {q} quit")
    }
}

pub struct View<'a> {
    pub now: &'a Stats,
    pub before: Option<&'a Snapshot>,
    pub elapsed: Option<Duration>,
    pub choices: Choices,
    pub width: usize,
}

struct Row<'a> {
    /// A pid, or a program's runs.
    number: u64,
    name: &'a [u8],
    recent: Counters,
    share: [u64; 3],
}

impl View<'_> {
    pub fn lines(&self) -> Vec<String> {
        let totals = &self.now.snapshot.totals;
        let recent = self.recent(totals, self.before.map(|before| &before.totals));
        let mut lines = vec![
            format!(
                "cache {}: {}",
                paint(BOLD, &self.now.name),
                counters::answer(totals)
            ),
            format!(
                "each second: {} read in {} calls, {} from disk, hit rate {}",
                self.rate(recent.bytes_used(), bytes),
                self.rate(recent[Count::Reads], count),
                self.disk_rate(&recent),
                paint(BOLD, counters::hit_rate(&recent)),
            ),
            format!(
                "segment: {}, {} full",
                access::describe(&self.now.geometry),
                percent(self.now.resident_bytes(), self.now.capacity_bytes()),
            ),
        ];
        lines.extend(self.now.jobs().iter().take(MAX_JOBS).map(|job| {
            let [held, room, allowed] = [job.held, job.room, job.job.allowance.bytes].map(bytes);
            let state = job.state;
            format!("page cache: {state}, {held} brought in, room for {room} of {allowed} allowed")
        }));
        lines.push(String::new());
        lines.extend(Class::ALL.map(|class| self.partition(class, &recent)));
        lines.extend([String::new(), counters::CLASS_CAPTION.into()]);
        lines.extend(self.table());
        lines
    }

    fn recent(&self, now: &Counters, before: Option<&Counters>) -> Counters {
        match self.elapsed {
            Some(_) => counters::since(now, before.unwrap_or(&Counters::default())),
            None => Counters::default(),
        }
    }

    fn rate(&self, amount: u64, show: fn(u64) -> String) -> String {
        let per_second = |time: Duration| (amount as f64 / time.as_secs_f64()).round() as u64;
        self.elapsed.map(per_second).map_or("-".into(), show)
    }

    fn disk_rate(&self, recent: &Counters) -> String {
        let disk = recent.job_disk_bytes();
        disk.map_or("?".into(), |disk| self.rate(disk, bytes))
    }

    /// Over both tiers.
    fn partition(&self, class: Class, recent: &Counters) -> String {
        let held = self.now.partition(class).iter().sum();
        let rooms = self.now.jobs().iter().map(|job| job.room);
        let capacity = rooms.fold(self.now.capacity_bytes(), u64::saturating_add);
        let room = self.width.saturating_sub(BESIDE_BAR).max(4);
        let full = held as f64 / capacity.max(1) as f64;
        let bar = "|".repeat(((full * room as f64).ceil() as usize).min(room));
        format!(
            "{:<10} [{}] {:>9} {:>6} of references",
            class.name(),
            paint(style::of_class(class), format_args!("{bar:<room$}")),
            bytes(held),
            counters::class_cells(recent)[class as usize],
        )
    }

    fn processes(&self) -> Vec<Row<'_>> {
        let earlier = self.before.map_or(&[][..], |before| &before.processes);
        let rows = self.now.snapshot.processes.iter().map(|row| {
            let old = (earlier.iter()).find(|old| old.pid == row.pid && old.program == row.program);
            Row {
                number: row.pid.into(),
                name: &row.program,
                recent: self.recent(&row.counters, old.map(|old| &old.counters)),
                share: row.share,
            }
        });
        rows.collect()
    }

    fn programs(&self) -> Vec<Row<'_>> {
        let earlier = self.before.map_or(&[][..], |before| &before.programs);
        let rows = self.now.snapshot.programs.iter().map(|row| {
            let old = earlier.iter().find(|old| old.name == row.name);
            Row {
                number: row.runs,
                name: &row.name,
                recent: self.recent(&row.counters, old.map(|old| &old.counters)),
                share: row.share,
            }
        });
        rows.collect()
    }

    fn table(&self) -> Vec<String> {
        let (number, mut rows) = match self.choices.programs {
            true => (">runs", self.programs()),
            false => (">pid", self.processes()),
        };
        rows.sort_by_key(|row| {
            let (traffic, memory) = (row.recent.bytes_used(), row.share.iter().sum::<u64>());
            Reverse(match self.choices.by_memory {
                true => (memory, traffic),
                false => (traffic, memory),
            })
        });
        let traffic = [number, ">read/s", ">disk/s", ">hit rate"];
        let mut table = Table::new(&[&traffic[..], &CLASS_HEADINGS, &["program"]].concat());
        for row in &rows {
            // Fixed widths keep the columns from jumping.
            let traffic = [
                format!("{:>7}", row.number),
                format!("{:>8}", self.rate(row.recent.bytes_used(), bytes)),
                format!("{:>8}", self.disk_rate(&row.recent)),
                format!("{:>6}", counters::hit_rate(&row.recent)),
            ];
            let memory = (row.share).map(|blocks| format!("{:>8}", bytes(self.now.bytes(blocks))));
            let name = escape::terminal(row.name);
            table.row(traffic.into_iter().chain(memory).chain([name]));
        }
        let mut lines: Vec<_> = table.to_string().lines().map(String::from).collect();
        lines[0] = paint(BOLD, &lines[0]);
        if rows.is_empty() {
            lines.push("no process is using the cache now".into());
        }
        lines
    }
}
