//! What `pcc` says of a sandbox's cache.

use serde_json::Value;

use crate::{Sandbox, run};

impl Sandbox {
    /// A number of `pcc stats --json`, such as `resident_bytes`.
    #[track_caller]
    pub fn statistic(&self, field: &str) -> u64 {
        let line = run(&mut self.pcc(&["stats", "--json"])).success().stdout;
        let stats: Value = serde_json::from_str(&line).unwrap();
        let number = stats[field].as_u64();
        number.unwrap_or_else(|| panic!("no count `{field}` in {line}"))
    }

    /// Once all programs have ended, the invariants hold and nobody has a slot.
    #[track_caller]
    pub fn assert_sound(&self) {
        let outcome = run(&mut self.pcc(&["check"])).success();
        assert!(outcome.stdout.contains(" 0 being filled"), "{outcome}");
    }
}
