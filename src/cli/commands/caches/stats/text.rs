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
    if !stats.jobs().is_empty() {
        parts.push(with_bold_headings(jobs(stats)));
    }
    if !snapshot.programs.is_empty() {
        let rows = snapshot.programs.iter();
        let rows = rows.map(|row| (&row.name, count(row.runs), &row.counters, row.share));
        let table = users(stats, ["program", ">runs"], rows);
        parts.push(format!("{}\n{table}", counters::CLASS_CAPTION));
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
    let held = match stats.page_cache_bytes() {
        Some(held) => format!("{} brought in by jobs", bytes(held)),
        None => "no ledger could be read: see `pcc check`".into(),
    };
    let lines = [
        format!(
            "cache {}: {}",
            paint(BOLD, &stats.name),
            counters::answer(totals)
        ),
        String::new(),
        format!("segment      {}", access::describe(&stats.geometry)),
        format!(
            "  resident   {} of {} ({})",
            bytes(stats.resident_bytes()),
            bytes(stats.capacity_bytes()),
            percent(stats.resident_bytes(), stats.capacity_bytes()),
        ),
        format!(
            "  hit ratio  {} ({} hits, {} misses)",
            percent(totals[Count::Hits], totals.references()),
            count(totals[Count::Hits]),
            count(totals[Count::Misses]),
        ),
        format!("  filled     {}", counters::segment_sources(totals)),
        format!("page cache   {held}"),
        format!("  steered    {}", counters::steering(totals)),
    ];
    lines.join("\n") + "\n"
}

fn partitions(stats: &Stats) -> Table {
    let mut table = Table::new(&["partition", ">segment", ">page cache", ">references"]);
    for class in Class::ALL {
        let [segment, page_cache] = stats.partition(class).map(bytes);
        let references = count(stats.snapshot.totals[class]);
        table.row([class.name().into(), segment, page_cache, references]);
    }
    table
}

fn jobs(stats: &Stats) -> Table {
    let mut table = Table::new(&["job", ">allowed", ">room", ">brought in", ">idle"]);
    for job in stats.jobs() {
        let sizes = [job.job.allowance.bytes, job.room, job.held].map(bytes);
        let idle = format!("{} s", job.job.idle.as_secs());
        table.row([job.state.into()].into_iter().chain(sizes).chain([idle]));
    }
    table
}

/// Programs or processes, with their traffic and their part of each of the segment's partitions.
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
