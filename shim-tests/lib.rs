//! Runs programs with and without the preload.
//!
//! A test makes a [`Sandbox`], which has a cache and files of its own, and calls
//! [`Sandbox::compare`]: the program must behave the same both ways, and the [`Reports`] then show
//! what the cache served. Small programs are the scenarios of a C [`Probe`].
//!
//! The library and `pcc` are taken from `target/release`, so run `make` first.

mod cgroup;
mod files;
mod inspect;
mod needs;
mod probe;
mod process;
mod reports;
mod sandbox;
mod spares;

use std::path::{Path, PathBuf};

pub use cgroup::Cgroup;
pub use files::{evict, pattern, resident_pages};
pub use needs::{has_program, is_root, private_mounts, skip, system_library};
pub use probe::Probe;
pub use process::{Outcome, Running, run, start};
pub use reports::Reports;
pub use sandbox::Sandbox;

pub const BLOCK: u64 = 4096;
/// The blocks in each of a sandbox's files `data` and `other`: the hits of one pass over it.
pub const PASS: u64 = 64;

fn target_folder() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    test.ancestors().nth(3).unwrap().to_owned()
}

/// A folder on the disk that holds the build, since files on tmpfs are not cached.
fn scratch_folder() -> PathBuf {
    let folder = target_folder().join("shim-tests");
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

fn built(name: &str) -> String {
    let path = target_folder().join("release").join(name);
    assert!(path.exists(), "{} is missing: run make", path.display());
    text_of(&path)
}

/// The path of `libpcc.so`. `mutants.sh` names another.
pub fn library() -> String {
    std::env::var("SHIM_TESTS_LIBRARY").unwrap_or_else(|_| built("libpcc.so"))
}

/// Prints a measured figure. Unlike `println!`, this is not captured.
pub fn announce(line: &str) {
    let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("{line}\n").as_bytes());
}

/// A path in the form that argument lists take.
pub fn text_of(path: &Path) -> String {
    path.to_str().unwrap().to_owned()
}

/// Runs a scenario under each coherence, or once with `settings` if there are any.
#[track_caller]
pub fn compare_scenario(probe: &str, name: &str, hits: u64, settings: &[(&str, &str)]) {
    let scenario = Probe::build(probe).scenario(name);
    let coherences = [
        &[("PCC_COHERENCE", "strict")][..],
        &[("PCC_COHERENCE", "open")],
    ];
    let variants = if settings.is_empty() {
        &coherences[..]
    } else {
        &[settings]
    };
    side_by_side(variants, |settings| {
        let mut sandbox = Sandbox::new();
        eprintln!("with {settings:?}");
        for (variable, value) in *settings {
            sandbox.set(variable, value);
        }
        sandbox.compare(&scenario).assert_hits(hits);
    });
}

/// Runs the cases at once, so that their waits for files to settle overlap.
pub fn side_by_side<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    std::thread::scope(|scope| {
        for case in cases {
            let thread = std::thread::Builder::new().name(name.clone());
            thread.spawn_scoped(scope, || test(case)).unwrap();
        }
    });
}

/// Makes a test of each named scenario of `probes/<probe>.c`. The scenario must behave the same
/// with the preload as without, and get at least the given number of hits.
#[macro_export]
macro_rules! scenarios {
    ($probe:literal: $($name:ident => $hits:expr $(, $key:ident = $value:literal)*;)+) => {$(
        #[test]
        fn $name() {
            let settings = [$((stringify!($key), $value)),*];
            $crate::compare_scenario($probe, stringify!($name), $hits, &settings);
        }
    )+};
}
