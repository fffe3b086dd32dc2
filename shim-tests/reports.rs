//! The JSON reports that processes write at exit.

use serde_json::Value;

/// One report per process, in the order of their exits.
#[derive(Debug)]
pub struct Reports(pub Vec<Value>);

impl Reports {
    #[track_caller]
    pub fn parse(lines: &str) -> Self {
        let parse =
            |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        Self(lines.lines().map(parse).collect())
    }

    pub fn of_program(&self, name: &str) -> Self {
        let matching = self.0.iter().filter(|report| report["program"] == name);
        Self(matching.cloned().collect())
    }

    /// The sum of a field such as `hits` or `classes/looping`. An object, such as `bypassed`,
    /// counts as the sum of its members.
    #[track_caller]
    pub fn total(&self, field: &str) -> u64 {
        let pointer = format!("/{field}");
        let count = |report: &Value| match report.pointer(&pointer) {
            Some(Value::Object(members)) => members.values().map(Value::as_u64).sum(),
            value => value?.as_u64(),
        };
        let sum: Option<u64> = self.0.iter().map(count).sum();
        sum.unwrap_or_else(|| panic!("no count `{field}` in {self}"))
    }

    pub fn hits(&self) -> u64 {
        self.total("hits")
    }

    #[track_caller]
    pub fn hit_ratio(&self) -> f64 {
        let references = self.hits() + self.total("misses");
        assert!(references > 0, "nothing went through the cache: {self}");
        self.hits() as f64 / references as f64
    }

    #[track_caller]
    pub fn assert_hits(&self, least: u64) {
        assert!(self.hits() >= least, "fewer than {least} hits: {self}");
    }
}

impl std::fmt::Display for Reports {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} reports", self.0.len())?;
        let mut first = self.0.iter().take(20);
        first.try_for_each(|report| write!(out, "\n{report}"))
    }
}
