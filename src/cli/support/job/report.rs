//! One report for a whole process tree, summed from the lines that its processes append to a file.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::{env, fmt};

use pcc_cache::counters::{Count, Counters, Job};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::cache::counters::{self, SHARE_HEADINGS, TRAFFIC_HEADINGS};
use crate::support::output::{Table, escape, units};

/// The file that the processes append to.
///
/// They may change user, so anybody who knows its name can append, and its folder cannot be listed.
/// They may outlive the command, so the folder goes too, and nobody creates the file anew.
pub struct Collector {
    file: File,
    path: PathBuf,
    _folder: TempDir,
}

impl Collector {
    pub fn new(segment_folder: &Path) -> io::Result<Self> {
        // TMPDIR comes last because it is often closed to other users.
        Self::new_in(Path::new("/tmp"))
            .or_else(|_| Self::new_in(segment_folder))
            .or_else(|_| Self::new_in(&path::absolute(env::temp_dir())?))
    }

    fn new_in(parent: &Path) -> io::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("pcc-run-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent)?;
        let secret = tempfile::Builder::new().rand_bytes(24).tempfile_in(&folder);
        let (file, path) = secret?.keep()?;
        file.set_permissions(Permissions::from_mode(0o622))?;
        fs::set_permissions(&folder, Permissions::from_mode(0o711))?;
        Ok(Self {
            file,
            path,
            _folder: folder,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn finish(self) -> TreeReport {
        let mut report = TreeReport::default();
        let lines = BufReader::new(&self.file).split(b'\n');
        for line in lines.map_while(Result::ok) {
            if let Ok(line) = serde_json::from_str(&String::from_utf8_lossy(&line)) {
                report.add(&line);
            }
        }
        report
    }
}

#[derive(Clone, Copy, Default)]
pub struct Sum {
    pub processes: u64,
    pub counters: Counters,
}

#[derive(Default)]
pub struct TreeReport {
    pub total: Sum,
    programs: BTreeMap<String, Sum>,
    /// The kernel's count for each pid, which goes on across `exec`.
    disk_bytes: HashMap<u64, u64>,
    /// From disk, by processes that gave no report: they read no file, or were killed.
    unreported_bytes: u64,
}

impl TreeReport {
    /// `disk_bytes` is the kernel's count for the processes that were waited for, which a daemon is not.
    pub fn complete(&mut self, disk_bytes: Option<u64>) {
        let total = &mut self.total.counters;
        match disk_bytes {
            Some(bytes) => {
                self.unreported_bytes = bytes.saturating_sub(total[Job::DiskBytes]);
                total[Job::DiskBytes] += self.unreported_bytes;
            }
            None => {
                for sum in self.programs.values_mut().chain([&mut self.total]) {
                    sum.counters[Job::Uncounted] = sum.counters[Count::Reads].max(1);
                }
            }
        }
    }

    fn add(&mut self, line: &Value) {
        // A `pcc run` inside the tree reports for its own.
        if let Some(programs) = line["programs"].as_array() {
            return programs.iter().for_each(|program| self.add(program));
        }
        let Some(name) = line["program"].as_str() else {
            return;
        };
        let processes = line["processes"].as_u64().unwrap_or(1);
        let mut counters = counters::from_json(line);
        if let Some(pid) = line["pid"].as_u64() {
            let count = counters[Job::DiskBytes];
            let earlier = self.disk_bytes.insert(pid, count).unwrap_or(0);
            counters[Job::DiskBytes] = count.checked_sub(earlier).unwrap_or(count);
        }
        let program = self.programs.entry(name.into()).or_default();
        for sum in [program, &mut self.total] {
            sum.processes = sum.processes.saturating_add(processes);
            sum.counters += &counters;
        }
    }

    fn busiest_first(&self) -> Vec<(&String, &Sum)> {
        let mut programs: Vec<_> = self.programs.iter().collect();
        programs.sort_by_key(|(_, sum)| Reverse(sum.counters.bytes_used()));
        programs
    }

    /// A process's line, for the command and all that it started, with a list of programs.
    pub fn json(&self, pid: u32, command: &Path) -> Value {
        let name = escape::unicode(command.file_name().unwrap_or_default().as_bytes());
        let head = json!({"pid": pid, "program": name, "processes": self.total.processes});
        let mut line = counters::with_counts_and_reasons(head, &self.total.counters);
        let programs = self.busiest_first().into_iter().map(|(name, sum)| {
            let head = json!({"program": name, "processes": sum.processes});
            counters::with_counts_and_reasons(head, &sum.counters)
        });
        line["programs"] = programs.collect();
        line
    }
}

impl fmt::Display for TreeReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let total = &self.total.counters;
        if self.programs.is_empty() {
            f.write_str("pcc: no process reported a read that pcc could cache")?;
            if let Some(disk @ 1..) = total.job_disk_bytes() {
                write!(f, "; {} came from disk", units::bytes(disk))?;
            }
            return writeln!(f);
        }
        let headings = [
            &["program", ">runs"][..],
            &TRAFFIC_HEADINGS,
            &SHARE_HEADINGS,
        ];
        let mut table = Table::new(&headings.concat());
        let mut add_row = |name: &str, sum: &Sum| {
            let head = [escape::terminal(name), units::count(sum.processes)];
            let traffic = counters::traffic_cells(&sum.counters);
            let classes = counters::class_cells(&sum.counters);
            table.row(head.into_iter().chain(traffic).chain(classes));
        };
        for (name, sum) in self.busiest_first() {
            add_row(name, sum);
        }
        let has_others = self.unreported_bytes > 0 && total.job_disk_bytes().is_some();
        if has_others {
            let mut others = Sum::default();
            others.counters[Job::DiskBytes] = self.unreported_bytes;
            add_row("(no report)", &others);
        }
        if self.programs.len() > 1 || has_others {
            add_row("total", &self.total);
        }
        write!(f, "pcc: {}\n{table}", counters::answer(total))?;
        if total.references() > 0 {
            let [hits, all] = [total[Count::Hits], total.references()].map(units::count);
            let sources = counters::segment_sources(total);
            writeln!(
                f,
                "segment: {hits} of {all} blocks hit; filled with {sources}"
            )?;
        }
        if total[Job::Dropped] > 0 || total[Job::Prefetched] > 0 {
            writeln!(f, "page cache: {}", counters::steering(total))?;
        }
        f.write_str(&counters::reason_lines(total))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(lines: &[(u32, &str, u64)], counted: Option<u64>) -> TreeReport {
        let mut report = TreeReport::default();
        for (pid, name, disk) in lines {
            report.add(&json!({"pid": pid, "program": name, "bytes": 500, "job_disk_bytes": disk}));
        }
        report.complete(counted);
        report
    }

    #[test]
    fn bytes_from_disk_count_once_across_exec_and_the_rows_add_up() {
        let text = report(&[(7, "sh", 100), (7, "cat", 400)], Some(450)).to_string();
        assert!(text.starts_with("pcc: 1000 B read, 450 B from disk, hit rate 55.0%"));
        let disk = |row: &str| {
            let sizes: Vec<_> = row.split("  ").filter(|cell| cell.ends_with('B')).collect();
            sizes[1].trim().to_owned()
        };
        let rows: Vec<_> = text.lines().skip(2).map(disk).collect();
        assert_eq!(rows, ["300 B", "100 B", "50 B", "450 B"], "{text}");
    }

    #[test]
    fn a_daemon_counts_by_its_report_and_a_kernel_without_counts_gives_null() {
        let line = |counted| report(&[(7, "server", 400)], counted).json(1, Path::new("sh"));
        assert_eq!(line(Some(0))["job_disk_bytes"], 400);
        for field in ["job_disk_bytes", "job_hit_ratio", "saved_bytes"] {
            assert_eq!(line(None)[field], Value::Null);
        }
    }
}
