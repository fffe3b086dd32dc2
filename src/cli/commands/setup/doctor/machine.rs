//! Whether there is a place, and memory, for the cache.

use pcc_cache::segment::{self, Refusal};
use pcc_cache::{Cache, Geometry};
use pcc_settings::{Scope, Settings};
use pcc_system::memory::Gauge;
use rustix::fs::Access;

use super::Finding;
use crate::support::cache::access;
use crate::support::job::launch;
use crate::support::output::escape;
use crate::support::output::units::bytes;
use crate::support::settings::as_path;

const ENLARGE: &str = "enlarge it (docker run --shm-size, or mount -o remount,size=)";

/// The cache that exists, or else the one that these settings would create.
fn geometry(settings: &Settings) -> Option<Geometry> {
    match launch::foresee(settings).ok()? {
        Some(cache) => Some(*cache.geometry()),
        None => segment::geometry_for(settings).ok(),
    }
}

/// The memory that the cache has yet to take.
fn growth(settings: &Settings) -> u64 {
    let taken = access::memory_taken(settings);
    geometry(settings).map_or(0, |it| it.segment_bytes().saturating_sub(taken))
}

pub fn folder(settings: &Settings) -> Finding {
    if settings.scope == Scope::Process {
        return Finding::ok("none is needed with PCC_SCOPE=process");
    }
    let (path, name) = (
        as_path(settings.dir).join("."),
        escape::terminal(settings.dir),
    );
    let usable = rustix::fs::access(&path, Access::WRITE_OK);
    let status = match usable.and_then(|()| rustix::fs::statfs(&path)) {
        Ok(status) => status,
        Err(error) => {
            return Finding::fail(
                format!("{name}: {}", pcc_system::calls::Cause(error)),
                "set PCC_DIR to a folder on tmpfs that you can write to, or PCC_SCOPE=process",
            );
        }
    };
    if status.f_type != libc::TMPFS_MAGIC {
        return Finding::warn(
            format!("{name} is not on tmpfs, so the kernel will write the cache to disk"),
            "set PCC_DIR to a folder on tmpfs, such as /dev/shm or $XDG_RUNTIME_DIR",
        );
    } else if status.f_blocks == 0 {
        return Finding::ok(format!("{name} is a tmpfs without a size limit"));
    }
    let free = status.f_bavail.saturating_mul(status.f_bsize as u64);
    let found = format!("{name} is a tmpfs with {} free", bytes(free));
    let size_in = |scope| {
        let settings = Settings { scope, ..*settings };
        segment::geometry_for(&settings).map_or(0, |it| it.size)
    };
    let (size, unhindered) = (size_in(Scope::User), size_in(Scope::Process));
    let is_new = Cache::open(settings).is_err();
    if is_new && free < 1 << 20 {
        Finding::fail(found, format!("{ENLARGE}, or free it: see `pcc list`"))
    } else if growth(settings) > free {
        let found = format!("{found}, so the cache cannot reach its size");
        Finding::warn(found, format!("{ENLARGE}, or set a smaller PCC_SIZE"))
    } else if is_new && settings.size.is_none() && size < unhindered {
        let found = format!("{found}, which cuts the default size to {}", bytes(size));
        Finding::warn(
            found,
            format!("{ENLARGE}; the page cache is steered all the same"),
        )
    } else {
        Finding::ok(found)
    }
}

pub fn cache(settings: &Settings) -> Finding {
    let name = access::name(settings);
    if settings.disable {
        return Finding::fail("PCC_DISABLE turns pcc off", "unset it");
    }
    let existing = match launch::foresee(settings) {
        Ok(existing) => existing,
        Err(refusal) => {
            let advice = match refusal {
                Refusal::Folder(_) => "see the folder's check",
                Refusal::Stacked => "change PCC_DIR",
                Refusal::TooSmall => "change PCC_SIZE",
                Refusal::Limit(_) => "see `ulimit -a`",
                _ => "remove it with `pcc drop`, or set PCC_CACHE to another name",
            };
            return Finding::fail(format!("{name}: {refusal}"), advice);
        }
    };
    let disagreement = |cache: &Cache| segment::disagreement(settings, cache.geometry());
    if let Some(message) = existing.as_ref().and_then(disagreement) {
        let advice = "`pcc drop` it, or set PCC_CACHE to another name";
        return Finding::warn(escape::terminal(message.bytes()), advice);
    }
    if let Some(Err(error)) = existing.as_ref().map(|cache| access::locked(cache, |_| ())) {
        return Finding::fail(format!("{name} is held up"), error.to_string());
    }
    let state = existing.map_or("will be created", |_| "exists");
    let shape = geometry(settings).as_ref().map(access::describe);
    let found = format!("{name} {state}: {}", shape.unwrap_or_default());
    let segments = access::segments(settings).unwrap_or_default();
    match segments.iter().find(|segment| !segment.has_this_layout) {
        Some(old) => Finding::warn(
            format!("{found}; a segment of another build holds memory too"),
            format!("free it with `pcc drop {}`", escape::terminal(&old.name)),
        ),
        None => Finding::ok(found),
    }
}

pub fn memory(settings: &Settings) -> Finding {
    let gauge = Gauge::of_this_process();
    let (allowed, headroom) = (gauge.allowed(), gauge.headroom());
    let whose = match gauge.cgroup_limit() == Some(allowed) {
        true => "the cgroup allows",
        false => "the machine has",
    };
    let (allowed, available) = (bytes(allowed), bytes(headroom.available));
    let found = format!("{whose} {allowed}, and {available} is available");
    let spare = u64::try_from(headroom.spare()).unwrap_or(0);
    // The default size takes only what is free, and steering does the rest.
    if settings.size.is_none() || growth(settings) <= spare {
        return Finding::ok(found);
    }
    Finding::warn(
        format!("{found}: the cache will stop short of its size"),
        "lower PCC_SIZE to what the job's own memory leaves, or raise the limit",
    )
}
