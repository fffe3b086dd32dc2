//! Whether the library is there, and whether it reaches the command.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Finding;
use crate::support::job::executable::{self, Reason};
use crate::support::job::library;
use crate::support::output::escape;

pub fn library() -> Finding {
    let path = match library::find() {
        Ok(path) => path,
        Err(error) => return Finding::fail("not found", format!("{error:#}")),
    };
    let is_closed = |folder: &Path| fs::metadata(folder).is_ok_and(|it| it.mode() & 0o001 == 0);
    let shown = escape::path(&path);
    // Only root's programs can change user.
    if rustix::process::geteuid().is_root() && path.ancestors().skip(1).any(is_closed) {
        return Finding::warn(
            format!("{shown}, which other users cannot load"),
            "for a program that changes user, install pcc for all: `make install`, or the .deb",
        );
    }
    Finding::ok(shown)
}

pub fn command(name: &OsStr) -> Finding {
    let Some(path) = executable::find(name) else {
        return Finding::fail(
            format!("{} is not a program", escape::path(name.as_ref())),
            "check the name, its execute permission, and PATH",
        );
    };
    let Some(obstacle) = executable::out_of_reach(&path) else {
        return Finding::ok(format!("{} can be preloaded", escape::path(&path)));
    };
    let advice = match obstacle.reason {
        Reason::Static | Reason::OtherMachine | Reason::OtherLibc => {
            "use a build for x86-64 that is linked dynamically against glibc"
        }
        Reason::Go => "nothing reaches its own reads; the programs that it starts can be cached",
        Reason::Setuid | Reason::Capabilities => {
            "change user first, and start pcc there: `sudo -u USER pcc run -- COMMAND`"
        }
    };
    Finding::fail(obstacle.to_string(), advice)
}
