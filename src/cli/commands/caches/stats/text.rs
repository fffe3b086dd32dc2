//! `pcc stats` for people.

use pcc_cache::counters::{Count, Counters};
use pcc_policy::Class;

use super::Stats;
use crate::support::cache::access;
use crate::support::cache::counters::{self, CLASS_HEADINGS, TRAFFIC_HEADINGS};
use crate::support::output::style::{BOLD, paint};
use crate::support::output::units::{bytes, count, percent};
use crate::support::output::{Table, escape};

pub fn render(stats: &Stats) -> String {
    let snapshot = &stats.snapshot;
    let mut parts = vec![summary(stats), with_bold_headings(partitions(stats))];
    if !snapshot.programs.is_empty() {
        let rows = snapshot.programs.iter();
        let rows = rows.map(|row| (&row.name, count(row.runs), &row.counters, row.share));
        parts.push(users(stats, ["program", ">runs"], rows));
    }
    if !snapshot.processes.is_empty() {
        let rows = snapshot.processes.iter();
        let rows = rows.map(|row| (&row.program, row.pid.to_string(), &row.counters, row.share));
        parts.push(users(stats, ["running", ">pid"], rows));
    }
    parts.push(counters::reason_lines(&snapshot.totals));
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

fn summary(stats: &Stats) -> String {
    let totals = &stats.snapshot.totals;
    format!(
        "cache      {}: {}\n\
         resident   {} of {} ({})\n\
         hit ratio  {} ({} hits, {} misses)\n\
         read       {} in {} calls\n\
         from       cache {}, disk {} in {} requests, kernel {}\n",
        paint(BOLD, &stats.name),
        access::describe(&stats.geometry),
        bytes(stats.resident_bytes()),
        bytes(stats.capacity_bytes()),
        percent(stats.resident_bytes(), stats.capacity_bytes()),
        counters::hit_ratio(totals),
        count(totals[Count::Hits]),
        count(totals[Count::Misses]),
        bytes(totals[Count::Bytes]),
        count(totals[Count::Reads]),
        bytes(totals[Count::HitBytes]),
        bytes(totals[Count::DiskBytes]),
        count(totals[Count::DiskReads]),
        bytes(totals[Count::KernelBytes]),
    )
}

fn partitions(stats: &Stats) -> Table {
    let mut table = Table::new(&["partition", ">resident", ">share", ">references"]);
    for (class, blocks) in Class::ALL.into_iter().zip(stats.snapshot.partitions) {
        table.row([
            class.name().into(),
            bytes(stats.bytes(blocks)),
            percent(stats.bytes(blocks), stats.resident_bytes()),
            count(stats.snapshot.totals[class]),
        ]);
    }
    table
}

/// Programs or processes, with their traffic and their memory in each partition.
fn users<'a>(
    stats: &Stats,
    first_headings: [&str; 2],
    rows: impl Iterator<Item = (&'a Vec<u8>, String, &'a Counters, [u64; 3])>,
) -> String {
    let mut table = Table::new(&[&first_headings[..], &TRAFFIC_HEADINGS, &CLASS_HEADINGS].concat());
    for (name, number, counters, share) in rows {
        let cells = [escape::terminal(name), number].into_iter();
        let memory = share.map(|blocks| bytes(stats.bytes(blocks)));
        table.row(cells.chain(counters::traffic_cells(counters)).chain(memory));
    }
    with_bold_headings(table)
}

fn with_bold_headings(table: Table) -> String {
    let text = table.to_string();
    let (headings, rows) = text.split_once('\n').unwrap_or_default();
    format!("{}\n{rows}", paint(BOLD, headings))
}
