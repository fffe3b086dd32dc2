//! `pcc stats --prometheus`: the text exposition format. Processes are left out, as their pids
//! would make ever new series.

use std::fmt::{Display, Write};

use pcc_cache::counters::{Count, Counters, Job};
use pcc_policy::Class;

use super::Stats;
use crate::support::cache::counters;
use crate::support::cache::ledgers::JobState;
use crate::support::output::escape;

/// `,name="value"`
fn label(name: &str, value: impl AsRef<[u8]>) -> String {
    // A name's own backslashes are doubled, or it could collide with another name's escapes.
    let parts = value.as_ref().split(|&byte| byte == b'\\');
    let text = parts.map(escape::terminal).collect::<Vec<_>>().join(r"\\");
    let quoted = text.replace('\\', r"\\").replace('"', "\\\"");
    format!(",{name}=\"{quoted}\"")
}

struct Page<'a> {
    text: String,
    cache: &'a str,
}

impl Page<'_> {
    /// Each sample is its labels and its value.
    fn family<T: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, T)>,
    ) {
        let Page { text, cache } = self;
        let kind = match name.ends_with("_total") {
            true => "counter",
            false => "gauge",
        };
        let _ = writeln!(text, "# HELP pcc_{name} {help}\n# TYPE pcc_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(text, "pcc_{name}{{cache=\"{cache}\"{labels}}} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }
}

pub fn render(stats: &Stats) -> String {
    let mut page = Page {
        text: String::new(),
        cache: &stats.name,
    };
    add_cache(&mut page, stats);
    add_jobs(&mut page, stats);
    add_programs(&mut page, stats);
    if let Some(files) = &stats.files {
        let labelled = files.iter().map(|file| {
            let labels = [
                label("path", file.path.as_deref().unwrap_or_default()),
                label("device", file.name.device.to_string()),
                label("inode", file.name.inode.to_string()),
            ];
            (labels.concat(), file)
        });
        let blocks = (labelled.clone()).map(|(labels, file)| (labels, file.resident_bytes));
        page.family(
            "file_resident_bytes",
            "a file's bytes in the segment",
            blocks,
        );
        let pages = labelled.map(|(labels, file)| (labels, file.page_cache_bytes));
        page.family(
            "file_page_cache_bytes",
            "what jobs brought in of a file",
            pages,
        );
    }
    page.text
}

fn add_cache(page: &mut Page, stats: &Stats) {
    let (snapshot, totals) = (&stats.snapshot, &stats.snapshot.totals);
    let policy = label("policy", stats.geometry.config.kind.name());
    page.family("cache_info", "the cache's policy", [(policy, 1)]);
    for (name, help, value) in [
        ("size_bytes", "PCC_SIZE", stats.geometry.size),
        ("capacity_bytes", "room for blocks", stats.capacity_bytes()),
        ("resident_bytes", "cached blocks", stats.resident_bytes()),
        ("memory_bytes", "memory taken", stats.memory_bytes()),
    ] {
        page.single(name, help, value);
    }
    let running = snapshot.processes.len() as u64;
    page.single("processes", "processes that use the cache now", running);
    let by_class = |value: &dyn Fn(Class) -> u64| {
        Class::ALL.map(|class| (label("class", class.name()), value(class)))
    };
    let sizes = by_class(&|class| stats.bytes(snapshot.partitions[class as usize]));
    page.family("partition_bytes", "cached blocks by partition", sizes);
    add_counters(page, "", &[(String::new(), totals)]);
    let references = by_class(&|class| totals[class]);
    page.family("references_total", "block references by class", references);
    for (group, reasons) in counters::reasons(totals) {
        let samples = (reasons.iter()).map(|&(name, _, times)| (label("reason", name), times));
        let help = format!("{group} reads by reason");
        page.family(&format!("{group}_total"), &help, samples);
    }
}

fn add_counters(page: &mut Page, prefix: &str, rows: &[(String, &Counters)]) {
    let mut add = |name: &str, help, value: &dyn Fn(&Counters) -> u64| {
        let samples = rows
            .iter()
            .map(|(labels, row)| (labels.clone(), value(row)));
        page.family(&format!("{prefix}{name}_total"), help, samples);
    };
    for which in Count::ALL {
        add(which.name(), which.help(), &|row| row[which]);
    }
    for which in Job::ALL {
        add(which.name(), which.help(), &|row| row[which]);
    }
    let saved =
        (rows.iter()).filter_map(|(labels, row)| Some((labels.clone(), row.saved_bytes()?)));
    let help = "about how much less was read from disk than without pcc";
    page.family(&format!("{prefix}saved_bytes"), help, saved);
}

fn add_jobs(page: &mut Page, stats: &Stats) {
    let id = |job: &JobState| label("job_id", format!("{:016x}", job.job.allowance.id));
    let jobs = || stats.jobs().iter().map(|job| (id(job), job));
    let states = jobs().map(|(labels, job)| (labels + &label("state", job.state), 1));
    page.family("job_info", "what pcc does about a job's pages", states);
    let allowed = jobs().map(|(labels, job)| (labels, job.job.allowance.bytes));
    page.family("job_allowed_bytes", "a job's memory", allowed);
    let rooms = jobs().map(|(labels, job)| (labels, job.room));
    page.family(
        "job_room_bytes",
        "what the page cache can hold for a job",
        rooms,
    );
    let held = jobs().map(|(labels, job)| (labels, job.held));
    page.family("job_page_cache_bytes", "what a job has brought in", held);
}

fn add_programs(page: &mut Page, stats: &Stats) {
    let rows = || (stats.snapshot.programs.iter()).map(|row| (label("program", &row.name), row));
    let runs = rows().map(|(labels, row)| (labels, row.runs));
    page.family("program_runs_total", "processes that used the cache", runs);
    let counters: Vec<_> = rows()
        .map(|(labels, row)| (labels, &row.counters))
        .collect();
    add_counters(page, "program_", &counters);
    let shares = rows().flat_map(|(labels, row)| {
        Class::ALL.map(|class| {
            let labels = labels.clone() + &label("class", class.name());
            (labels, stats.bytes(row.share[class as usize]))
        })
    });
    let help = "cached blocks that the program used last";
    page.family("program_partition_bytes", help, shares);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_and_the_spelling_of_its_escapes_are_different_labels() {
        assert_eq!(label("a", b"\xff\"\n"), r#",a="\\xff\"\\n""#);
        assert_eq!(label("a", br"\xff"), r#",a="\\\\xff""#);
    }
}
