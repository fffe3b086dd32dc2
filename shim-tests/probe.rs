//! Builds the C programs in `probes/`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

pub struct Probe {
    pub path: String,
}

impl Probe {
    /// Builds `probes/<name>.c` as distributions do: optimised, without frame pointers.
    pub fn build(name: &str) -> Self {
        Self::build_with(&format!("{name}.c"), &[])
    }

    /// Builds a C or C++ file of `probes/` with more flags. An unchanged result is reused.
    pub fn build_with(file: &str, flags: &[&str]) -> Self {
        static BUILDING: Mutex<()> = Mutex::new(());
        let _turn = BUILDING.lock();
        let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("probes");
        let (name, language) = file.rsplit_once('.').unwrap();
        let version = format!("probes/{:016x}", fingerprint(&sources, file, flags));
        let folder = crate::scratch_folder().join(version);
        let path = folder.join(name);
        if !path.exists() {
            std::fs::create_dir_all(&folder).unwrap();
            let unfinished = folder.join(std::process::id().to_string());
            let mut compiler = Command::new(if language == "c" { "cc" } else { "c++" });
            compiler
                .args(["-O2", "-Wall", "-Wextra", "-U_FORTIFY_SOURCE", "-pthread"])
                .current_dir(&sources)
                .arg(file)
                .args(flags)
                .args(["-ldl", "-o"])
                .arg(&unfinished);
            eprint!("{}", crate::run(&mut compiler).success().stderr);
            std::fs::rename(unfinished, &path).unwrap();
        }
        Self {
            path: crate::text_of(&path),
        }
    }

    /// The arguments that run one `SCENARIO` of the probe.
    pub fn scenario(&self, name: &str) -> Vec<String> {
        self.scenario_with(name, &[])
    }

    /// The scenario finds `arguments` in the array of that name.
    pub fn scenario_with(&self, name: &str, arguments: &[&str]) -> Vec<String> {
        let all = [&[self.path.as_str(), name], arguments].concat();
        all.into_iter().map(String::from).collect()
    }
}

fn fingerprint(sources: &Path, file: &str, flags: &[&str]) -> u64 {
    let entries = sources.read_dir().unwrap();
    let mut inputs: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    inputs.retain(|path| path.ends_with(file) || path.extension().is_some_and(|end| end == "h"));
    inputs.sort();
    let mut hasher = DefaultHasher::new();
    flags.hash(&mut hasher);
    for input in inputs {
        std::fs::read(input).unwrap().hash(&mut hasher);
    }
    hasher.finish()
}
