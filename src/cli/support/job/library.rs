//! Where `libpcc.so` is.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::StatVfsMountFlags;
use rustix::process::geteuid;

use crate::support::output::escape;

pub const NAME: &str = "libpcc.so";

/// Where installations put the library, from the folder of `pcc`.
const FOLDERS: [&str; 4] = [".", "../lib", "../lib/x86_64-linux-gnu", "../lib64"];
/// Empty unless `build.rs` built the library, as it does for `cargo install`.
static EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libpcc.so"));

/// A path to the library of this build that `LD_PRELOAD` can carry.
pub fn find() -> Result<PathBuf> {
    let program = env::current_exe().unwrap_or_default();
    let home = program.parent().unwrap_or(Path::new("/usr/bin"));
    // The tests run a development build of `pcc` with the library that `make` built.
    let folders = cfg!(debug_assertions).then_some("../release").into_iter();
    let mut mismatched = None;
    for folder in folders.chain(FOLDERS) {
        let Ok(path) = fs::canonicalize(home.join(folder).join(NAME)) else {
            continue;
        };
        let code = map(&path).with_context(|| escape::path(&path))?;
        // A library of another layout would use segments that this `pcc` cannot show.
        if memchr::memmem::find(&code, pcc_cache::LAYOUT.as_bytes()).is_none() {
            mismatched.get_or_insert(path);
        } else if fits_ld_preload(&path) {
            return Ok(path);
        } else {
            return unpack(&code);
        }
    }
    match mismatched {
        _ if !EMBEDDED.is_empty() => unpack(EMBEDDED),
        Some(path) => bail!(
            "{} is from another build than this pcc: run `make`, or install both again",
            escape::path(&path)
        ),
        None => bail!(
            "{NAME} is neither in {} nor in ../lib from there: run `make`, or install pcc again",
            escape::path(home)
        ),
    }
}

/// Mapped and not read: this `pcc` may itself run under the library, and would fill the cache.
#[allow(unsafe_code)]
fn map(library: &Path) -> io::Result<memmap2::Mmap> {
    // SAFETY: a library is replaced and never rewritten, which the loader relies on too.
    unsafe { memmap2::Mmap::map(&fs::File::open(library)?) }
}

/// The loader splits the variable at spaces and colons, expands `$`, and knows no quoting.
fn fits_ld_preload(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    path.is_absolute() && !bytes.iter().any(|byte| b" :$".contains(byte))
}

fn unpack(code: &[u8]) -> Result<PathBuf> {
    let data = env::var_os("XDG_DATA_HOME").map(|data| PathBuf::from(data).join("pcc"));
    let home = env::home_dir().map(|home| home.join(".local/share/pcc"));
    let last_resort = PathBuf::from(format!("/var/tmp/pcc-{}", geteuid().as_raw()));
    [data, home]
        .into_iter()
        .flatten()
        .filter(|folder| fits_ld_preload(folder))
        .find_map(|folder| unpack_in(&folder, code).ok())
        .map_or_else(|| unpack_in(&last_resort, code), Ok)
        .with_context(|| {
            let last_resort = last_resort.display();
            format!("cannot unpack {NAME} to ~/.local/share/pcc, nor to {last_resort}")
        })
}

fn unpack_in(folder: &Path, code: &[u8]) -> Result<PathBuf> {
    let mut builder = fs::DirBuilder::new();
    builder.recursive(true).mode(0o755);
    // Under `sudo -E`, root must not leave folders of its own in the user's home.
    let nearest = folder.ancestors().find_map(|path| fs::metadata(path).ok());
    let owner = nearest.map(|nearest| nearest.uid());
    ensure!(
        owner == Some(0) || owner == Some(geteuid().as_raw()),
        "the folder belongs to another user"
    );
    builder.create(folder)?;
    let status = fs::symlink_metadata(folder)?;
    ensure!(
        status.is_dir() && status.uid() == geteuid().as_raw() && status.mode() & 0o022 == 0,
        "other users could change the folder"
    );
    let mount = rustix::fs::statvfs(folder)?.f_flag;
    ensure!(
        !mount.contains(StatVfsMountFlags::NOEXEC),
        "the folder is mounted noexec"
    );

    let version = env!("CARGO_PKG_VERSION");
    let folder = folder.join(format!("{version}-{:08x}", crc32fast::hash(code)));
    let path = folder.join(NAME);
    if fs::read(&path).is_ok_and(|unpacked| unpacked == code) {
        return Ok(path);
    }
    builder.create(&folder)?;
    // Running programs have the old file mapped, so it is replaced and never rewritten.
    let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
    draft.write_all(code)?;
    let permissions = fs::Permissions::from_mode(0o644);
    draft.as_file().set_permissions(permissions)?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    Ok(path)
}
