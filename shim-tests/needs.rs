//! What a test may need from the machine. Each check announces the skip when it fails.

use std::io::Write;
use std::process::Command;

/// Says that the current test is skipped, or fails it under CI.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "cannot run: {reason}");
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    // Unlike `eprintln!`, this is not captured.
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}

fn require(is_met: bool, reason: &str) -> bool {
    if !is_met {
        skip(reason);
    }
    is_met
}

pub fn has_program(name: &str) -> bool {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let is_found = std::env::split_paths(&folders).any(|folder| folder.join(name).is_file());
    require(is_found, &format!("{name} is not installed"))
}

pub fn is_root() -> bool {
    require(rustix::process::geteuid().is_root(), "it needs root")
}

/// The path of an installed library, such as `libjemalloc.so.2`.
pub fn system_library(name: &str) -> Option<String> {
    let outcome = crate::run(Command::new("cc").arg(format!("-print-file-name={name}")));
    let path = outcome.stdout.trim();
    require(path.starts_with('/'), &format!("{name} is not installed")).then(|| path.to_owned())
}

/// Arguments that run the shell script `mounts` in a new mount namespace, and then `command`
/// there. The script runs without the preload, and its mounts end with the command.
pub fn private_mounts(mounts: &str, command: &[impl AsRef<str>]) -> Option<Vec<String>> {
    let is_root = rustix::process::geteuid().is_root();
    let flags = if is_root { "-m" } else { "-Urm" };
    let trial = Command::new("unshare").args([flags, "true"]).output();
    let is_allowed = trial.is_ok_and(|output| output.status.success());
    let script = format!("(unset LD_PRELOAD\n{mounts}\n); exec \"$@\"");
    let prefix = ["unshare", flags, "sh", "-ec", &script, "sh"];
    let arguments = prefix.into_iter().chain(command.iter().map(AsRef::as_ref));
    require(is_allowed, "it needs a mount namespace").then(|| arguments.map(String::from).collect())
}
