//! A memory limit for a test's programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// A memory cgroup without swap, of version 1 or 2, which is removed when this is dropped.
pub struct Cgroup(PathBuf);

/// Where a cgroup with a memory limit can be made.
fn parent() -> Option<PathBuf> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = |marker| memberships.lines().find_map(|line| line.split_once(marker));
    let mount = Path::new("/sys/fs/cgroup");
    if let Some((_, path)) = own(":memory:/") {
        // A container sees its own cgroup as the root.
        let folders = [mount.join("memory").join(path), mount.join("memory")];
        return folders.into_iter().find(|folder| folder.is_dir());
    }
    // In version 2 a cgroup that has processes cannot limit its children.
    let limits_children = |folder: &&Path| {
        let controllers = fs::read_to_string(folder.join("cgroup.subtree_control"));
        controllers.is_ok_and(|names| names.contains("memory"))
    };
    let folder = mount.join(own("0::/")?.1);
    folder.ancestors().find(limits_children).map(Path::to_owned)
}

impl Cgroup {
    /// Announces the skip if the machine does not allow it.
    pub fn with_limit(bytes: u64) -> Option<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let number = MADE.fetch_add(1, Relaxed);
        let name = format!("shim-test-{}-{number}", std::process::id());
        let folder = parent().map(|parent| parent.join(name));
        let Some(folder) = folder.filter(|folder| fs::create_dir(folder).is_ok()) else {
            crate::skip("it needs a memory cgroup of its own");
            return None;
        };
        let cgroup = Self(folder);
        let set = |name, value: u64| fs::write(cgroup.0.join(name), value.to_string());
        let limited = set("memory.max", bytes).or_else(|_| set("memory.limit_in_bytes", bytes));
        limited.expect("a memory limit");
        // A kernel without swap may have neither file.
        let _ = set("memory.swap.max", 0).or_else(|_| set("memory.swappiness", 0));
        Some(cgroup)
    }

    /// Announces the skip if the kernel does not.
    pub fn counts_refaults(&self) -> bool {
        let counters = fs::read_to_string(self.0.join("memory.stat")).unwrap();
        let counts = counters.contains("workingset_refault_file");
        if !counts {
            crate::skip("this kernel does not count a cgroup's refaults");
        }
        counts
    }

    /// Arguments that run `command` in the cgroup.
    pub fn around(&self, command: &[String]) -> Vec<String> {
        let members = crate::text_of(&self.0.join("cgroup.procs"));
        let prefix = ["sh", "-ec", r#"echo $$ >"$0"; exec "$@""#, &members];
        [&prefix.map(String::from), command].concat()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
