//! Finding, creating and removing segments, and refusing those that are not the user's alone.

use std::ffi::CStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytemuck::Zeroable;
use pcc_settings::{MIN_SIZE, Scope, Settings, Size};
use pcc_system::calls::{Cause, Fd};
use pcc_system::memory::Gauge;
use pcc_system::text::{Bytes, PathText, Text};
use rustix::fs::{self, AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getpid, getrlimit};

use crate::shared_memory::home::{Home, open_file};
use crate::shared_memory::layout::{Charter, Geometry, LAYOUT};
use crate::shared_memory::liveness::keeps_tokens;
use crate::shared_memory::mapping::Segment;
use crate::shared_memory::sizing::{self, MOST_PINNED};

/// Why a cache cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Nobody has created it.
    Absent,
    Folder(Errno),
    Stacked,
    System(Errno),
    NotAFile,
    Foreign,
    OpenToOthers,
    OtherLayout,
    TooSmall,
    Limit(&'static str),
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Refusal::Absent => out.write_str("there is no such cache"),
            Refusal::Folder(error) => write!(
                out,
                "cannot create the segment in PCC_DIR: {}",
                Cause(error)
            ),
            Refusal::System(error) => write!(out, "cannot open the segment: {}", Cause(error)),
            Refusal::Stacked => out.write_str(
                "PCC_DIR is on overlayfs or FUSE, where a living process would look dead: \
                 choose a tmpfs or a volume",
            ),
            Refusal::NotAFile => out.write_str("the segment is a symlink or not a regular file"),
            Refusal::Foreign => out.write_str("the segment is owned by another user"),
            Refusal::OpenToOthers => {
                out.write_str("the segment is open to other users: its mode must be 0600")
            }
            Refusal::OtherLayout => out.write_str(
                "the segment has another layout or is damaged: remove it with `pcc drop`",
            ),
            Refusal::TooSmall => {
                out.write_str("PCC_SIZE must be 256K or more and hold 8 blocks of PCC_BLOCK_SIZE")
            }
            Refusal::Limit(limit) => write!(
                out,
                "the segment is too large for the limit on {limit}: raise it, or set a smaller PCC_SIZE"
            ),
        }
    }
}

impl std::error::Error for Refusal {}

/// Where this user's segment of the chosen name is.
pub fn path(settings: &Settings) -> PathText {
    let mut path = PathText::of(settings.dir);
    path.print(format_args!("/pcc-{}-", geteuid().as_raw()));
    path.push(settings.cache).print(format_args!(".v{LAYOUT}"));
    path
}

/// The size, block size and policy that these settings give a new cache.
pub fn geometry_for(settings: &Settings) -> Result<Geometry, Refusal> {
    let allowed = Gauge::of_this_process().allowed();
    let space = match settings.scope {
        Scope::Process => sizing::budget(allowed),
        Scope::User => folder_share(settings)?,
    };
    sizing::geometry(settings, allowed, space).ok_or(Refusal::TooSmall)
}

/// An eighth of the segment's folder: programs keep their own shared memory there.
fn folder_share(settings: &Settings) -> Result<u64, Refusal> {
    let folder = fs::statfs(PathText::of(settings.dir).path()).map_err(Refusal::Folder)?;
    let bytes = |blocks: u64| blocks.saturating_mul(folder.f_bsize as u64);
    if !keeps_tokens(&folder) {
        return Err(Refusal::Stacked);
    } else if folder.f_blocks == 0 {
        // A tmpfs without a size limit reports no blocks at all.
        return Ok(MOST_PINNED);
    } else if settings.size.is_none() && bytes(folder.f_bavail) / 2 < MIN_SIZE {
        return Err(Refusal::Folder(Errno::NOSPC));
    }
    Ok((bytes(folder.f_blocks) / 8)
        .min(bytes(folder.f_bavail) / 2)
        .min(MOST_PINNED))
}

fn private_geometry(settings: &Settings) -> Result<Geometry, Refusal> {
    if settings.size.is_some_and(|size| size != Size::Bytes(0)) {
        return geometry_for(settings);
    }
    let job = Gauge::of_this_process().allowance();
    sizing::geometry(settings, job.bytes, sizing::private_share(job)).ok_or(Refusal::TooSmall)
}

/// What a process asked for and did not get, because the cache was there first.
pub fn disagreement(settings: &Settings, geometry: &Geometry) -> Option<Text<256>> {
    let config = &geometry.config;
    let size = settings
        .size
        .map(|size| size.bytes(|| Gauge::of_this_process().allowed()));
    let ignored = [
        ("PCC_SIZE", size.is_some_and(|size| size != geometry.size)),
        (
            "PCC_BLOCK_SIZE",
            settings
                .block_size
                .is_some_and(|size| size != config.block_size),
        ),
        (
            "PCC_POLICY",
            settings.policy.is_some_and(|kind| kind != config.kind),
        ),
        (
            "the policy's parameters",
            settings
                .params
                .is_some_and(|params| params != config.params),
        ),
    ];
    let mut ignored = ignored
        .iter()
        .filter(|(_, differs)| *differs)
        .map(|(name, _)| name);
    let mut message = Text::default();
    message.print(format_args!(
        "the cache already exists with size {}, block size {} and policy {}; until `pcc drop`, ignoring {}",
        Bytes(geometry.size),
        Bytes(config.block_size.into()),
        config.kind.name(),
        ignored.next()?,
    ));
    for name in ignored {
        message.print(format_args!(", {name}"));
    }
    Some(message)
}

fn check_limit(resource: Resource, name: &'static str, needed: u64) -> Result<(), Refusal> {
    match getrlimit(resource).current {
        Some(limit) if limit < needed => Err(Refusal::Limit(name)),
        _ => Ok(()),
    }
}

fn map(geometry: Geometry, shared: Option<(&Fd, Home)>) -> Result<Segment, Refusal> {
    // The program needs its address space more than we do.
    let needed = geometry.segment_bytes().saturating_mul(8);
    check_limit(Resource::As, "address space (ulimit -v)", needed)?;
    if shared.is_none() {
        check_limit(Resource::Data, "data (ulimit -d)", needed)?;
    }
    Segment::map(geometry, shared).map_err(Refusal::System)
}

/// Builds the segment under no name and then links it, so that nobody sees half of one.
fn create(settings: &Settings, path: &PathText) -> Result<(), Refusal> {
    let geometry = geometry_for(settings)?;
    check_limit(
        Resource::Fsize,
        "file size (ulimit -f)",
        geometry.segment_bytes(),
    )?;
    let build = |file: &Fd, name: &CStr| {
        // Another thread may write to this number, which it takes for a closed stderr.
        fs::seek(file, SeekFrom::Start(geometry.segment_bytes()))?;
        fs::fchmod(file, Mode::RUSR | Mode::WUSR)?;
        fs::ftruncate(file, geometry.segment_bytes())?;
        fs::fallocate(
            file,
            FallocateFlags::empty(),
            0,
            geometry.regions.slots.start as u64,
        )?;
        rustix::io::pwrite(file, bytemuck::bytes_of(&geometry.charter()), 0)?;
        match fs::linkat(CWD, name, CWD, path.path(), AtFlags::SYMLINK_FOLLOW) {
            Err(Errno::EXIST) => Ok(()),
            linked => linked,
        }
    };
    let unnamed = Fd::open(
        PathText::of(settings.dir).path(),
        OFlags::TMPFILE | OFlags::RDWR,
    )
    .and_then(|file| {
        build(
            &file,
            Text::<32>::default()
                .print(format_args!("/proc/self/fd/{}", file.number()))
                .path(),
        )
    });
    // Without /proc or O_TMPFILE the draft needs a name.
    let created = unnamed.or_else(|_| {
        let mut draft = path.clone();
        draft.print(format_args!("-draft{}", getpid().as_raw_pid()));
        let file = Fd::open(draft.path(), OFlags::CREATE | OFlags::EXCL | OFlags::RDWR)?;
        let built = build(&file, draft.path());
        let _ = fs::unlink(draft.path());
        built
    });
    created.map_err(Refusal::Folder)
}

/// Opens the cache that the settings name, creating it if need be.
pub(crate) fn attach(settings: &Settings) -> Result<Segment, Refusal> {
    if settings.scope == Scope::Process {
        return map(private_geometry(settings)?, None);
    }
    match open(settings) {
        Err(Refusal::Absent) => create(settings, &path(settings)).and_then(|()| open(settings)),
        opened => opened,
    }
}

/// Opens the shared cache that the settings name, if it exists.
pub(crate) fn open(settings: &Settings) -> Result<Segment, Refusal> {
    let path = path(settings);
    let file = open_file(path.path()).map_err(|error| match error {
        Errno::NOENT | Errno::NOTDIR => Refusal::Absent,
        Errno::LOOP | Errno::ISDIR | Errno::NXIO => Refusal::NotAFile,
        Errno::ACCESS
            if fs::lstat(path.path()).is_ok_and(|stat| stat.st_uid != geteuid().as_raw()) =>
        {
            Refusal::Foreign
        }
        other => Refusal::System(other),
    })?;
    let stat = fs::fstat(&file).map_err(Refusal::System)?;
    if !FileType::from_raw_mode(stat.st_mode).is_file() {
        return Err(Refusal::NotAFile);
    } else if stat.st_uid != geteuid().as_raw() {
        return Err(Refusal::Foreign);
    } else if stat.st_mode & 0o077 != 0 {
        return Err(Refusal::OpenToOthers);
    }
    if fs::fstatfs(&file).is_ok_and(|filesystem| !keeps_tokens(&filesystem)) {
        return Err(Refusal::Stacked);
    }
    let mut charter = Charter::zeroed();
    rustix::io::pread(&file, bytemuck::bytes_of_mut(&mut charter), 0).map_err(Refusal::System)?;
    let geometry = Geometry::from_charter(&charter)
        .filter(|geometry| geometry.segment_bytes() <= stat.st_size as u64)
        .ok_or(Refusal::OtherLayout)?;
    map(geometry, Some((&file, Home::new(path, &stat))))
}

/// A segment file of this user.
pub struct Listed {
    pub name: String,
    pub path: PathBuf,
    /// False for a segment that another build of pcc made.
    pub has_this_layout: bool,
}

/// This user's segments in a folder, by name.
pub fn list(dir: &[u8]) -> std::io::Result<Vec<Listed>> {
    let prefix = format!("pcc-{}-", geteuid().as_raw());
    let mut segments = Vec::new();
    for entry in std::fs::read_dir(std::ffi::OsStr::from_bytes(dir))? {
        let entry = entry?;
        let file_name = entry.file_name();
        if let Some((name, layout)) = file_name
            .to_str()
            .and_then(|name| name.strip_prefix(&prefix)?.rsplit_once(".v"))
        {
            segments.push(Listed {
                name: name.into(),
                path: entry.path(),
                has_this_layout: layout == LAYOUT,
            });
        }
    }
    segments.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(segments)
}
