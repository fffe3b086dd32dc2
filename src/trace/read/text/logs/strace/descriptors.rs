//! A process's descriptors, as far as the log shows them.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::syntax;

/// What `open` made. Duplicates and children share it, and so its position.
#[derive(Default)]
pub struct Opening {
    /// `None` for a pipe, a socket and the like.
    pub path: Option<Vec<u8>>,
    pub stream: u32,
    pub position: AtomicU64,
    pub appends: bool,
}

#[derive(Clone, Default)]
pub struct Descriptors {
    pub open: HashMap<u64, Arc<Opening>>,
    /// Empty for the folder in which the log starts.
    pub folder: Vec<u8>,
}

impl Descriptors {
    pub fn get(&self, descriptor: &[u8]) -> Option<&Arc<Opening>> {
        let opening = self.open.get(&syntax::number(descriptor)?)?;
        // With -y, a descriptor shows whether it was replaced by a call that was not traced.
        let shown = syntax::annotation(descriptor);
        shown
            .is_none_or(|shown| as_path(shown) == opening.path)
            .then_some(opening)
    }

    /// `name` as seen from the descriptor of a folder, or from `AT_FDCWD`.
    pub fn resolve(&self, folder: &[u8], name: &[u8]) -> Vec<u8> {
        let known = self.get(folder).and_then(|opening| opening.path.clone());
        let mut path = match syntax::annotation(folder).or(known) {
            _ if name.starts_with(b"/") => b"/".into(),
            Some(path) => path,
            None if syntax::number(folder).is_some() => [b"descriptor ", folder].concat(),
            None => self.folder.clone(),
        };
        for part in name
            .split(|&byte| byte == b'/')
            .filter(|part| !matches!(*part, b"" | b"."))
        {
            let last = memchr::memrchr(b'/', &path);
            if part == b".." && !path.is_empty() && !path.ends_with(b"..") {
                path.truncate(last.map_or(0, |slash| slash.max(1)));
            } else {
                path.extend((!path.is_empty() && path != b"/").then_some(b'/'));
                path.extend(part);
            }
        }
        // No real path is longer, and memory must not grow with the log.
        path.truncate(4096);
        path
    }
}

/// An annotation, if it is that of a file.
pub fn as_path(annotation: Vec<u8>) -> Option<Vec<u8>> {
    annotation.starts_with(b"/").then_some(annotation)
}

/// Whether the kernel's page cache would be asked for it.
pub fn is_on_disk(path: &[u8]) -> bool {
    let under = |folders: &[&str]| folders.iter().any(|it| path.starts_with(it.as_bytes()));
    let disks = [
        "/dev/sd",
        "/dev/vd",
        "/dev/xvd",
        "/dev/nvme",
        "/dev/md",
        "/dev/dm-",
        "/dev/loop",
        "/dev/mapper/",
        "/dev/disk/",
    ];
    under(&disks) || !under(&["/proc/", "/sys/", "/dev/", "/memfd:"])
}

/// The descriptors that a process's threads share.
#[derive(Clone, Default)]
pub struct Shared(Arc<Mutex<Descriptors>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Descriptors> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn copy(&self) -> Shared {
        Shared(Arc::new(Mutex::new(self.lock().clone())))
    }
}
