//! One report for a whole process tree, summed from the lines that its processes append to a file.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::{env, fmt};

use pcc_cache::counters::{Count, Counters};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::cache::counters::{self, CLASS_HEADINGS, TRAFFIC_HEADINGS};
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
}

impl TreeReport {
    fn add(&mut self, line: &Value) {
        // A `pcc run` inside the tree reports for its own.
        if let Some(programs) = line["programs"].as_array() {
            return programs.iter().for_each(|program| self.add(program));
        }
        let Some(name) = line["program"].as_str() else {
            return;
        };
        let processes = line["processes"].as_u64().unwrap_or(1);
        let program = self.programs.entry(name.into()).or_default();
        for sum in [program, &mut self.total] {
            sum.processes = sum.processes.saturating_add(processes);
            sum.counters += &counters::from_json(line);
        }
    }

    fn busiest_first(&self) -> Vec<(&String, &Sum)> {
        let mut programs: Vec<_> = self.programs.iter().collect();
        programs.sort_by_key(|(_, sum)| Reverse(sum.counters[Count::Bytes]));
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
            return writeln!(f, "pcc: no process reported a read that pcc could cache");
        }
        let headings = [
            &["program", ">runs"][..],
            &TRAFFIC_HEADINGS,
            &CLASS_HEADINGS,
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
        if self.programs.len() > 1 {
            add_row("total", &self.total);
        }
        let (hits, read) = (counters::hit_ratio(total), total[Count::Bytes]);
        writeln!(f, "pcc: {} read, hit ratio {hits}", units::bytes(read))?;
        write!(f, "{table}{}", counters::reason_lines(total))
    }
}
