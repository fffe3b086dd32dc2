//! What can be seen of an overlay's layers, from its line in `mountinfo`. Call on our own stack.

use std::os::fd::BorrowedFd;

use pcc_system::hash::{mix, mix_bytes};
use pcc_system::text::PathText;
use rustix::fs;

use super::filesystem::Filesystem;
use super::sysfs::{LINE_BYTES, Passing, is_unusual, mount_line, superblock};

/// Names the overlay that a file is in, unless the segment must not hold its files.
///
/// Without a name `by_mount`, its layers must all be in sight, or it must be the root: a container's
/// layers are hidden, but their paths are its own.
pub fn name(file: BorrowedFd, by_mount: Option<u64>) -> Result<Option<u64>, Passing> {
    let mut buffer = [0; LINE_BYTES];
    let Some(line) = mount_line(file, &mut buffer)? else {
        return Ok(by_mount);
    };
    let mut fields = line.split(|&byte| byte == b' ');
    let is_root = fields.nth(4) == Some(b"/");
    let options = fields.next_back().unwrap_or_default();
    let (mut name, mut are_all_seen) = (mix_bytes(0, options), true);
    for layer in layers(options) {
        match look_at(&unescaped(layer))? {
            Layer::Disk(instance) => name = mix(name ^ instance),
            Layer::Hidden => are_all_seen = false,
            Layer::Unfit => return Ok(None),
        }
    }
    Ok(by_mount.or((are_all_seen || is_root).then_some(name)))
}

enum Layer {
    Disk(u64),
    Hidden,
    Unfit,
}

fn look_at(path: &PathText) -> Result<Layer, Passing> {
    // A relative path is from the folder of whoever mounted it.
    let seen = || fs::statfs(path.path()).ok().zip(fs::stat(path.path()).ok());
    let Some((volume, folder)) = path.bytes().starts_with(b"/").then(seen).flatten() else {
        return Ok(Layer::Hidden);
    };
    let device = folder.st_dev as u32;
    Ok(match Filesystem::of(&volume) {
        // The overlay may have been mounted over its own layer.
        Filesystem::Overlay => Layer::Hidden,
        disk if !disk.is_disk() || is_unusual(disk, device)? => Layer::Unfit,
        _ => superblock(&volume, device)?.map_or(Layer::Hidden, Layer::Disk),
    })
}

fn layers(options: &[u8]) -> impl Iterator<Item = &[u8]> {
    const KEYS: [&[u8]; 4] = [b"lowerdir=", b"lowerdir+=", b"datadir+=", b"upperdir="];
    options
        .split(|&byte| byte == b',')
        .filter_map(|option| KEYS.iter().find_map(|key| option.strip_prefix(*key)))
        .flat_map(|paths| paths.split(|&byte| byte == b':'))
        .filter(|path| !path.is_empty())
}

/// The kernel writes spaces and commas as a backslash and three octal digits.
fn unescaped(mut text: &[u8]) -> PathText {
    let mut path = PathText::default();
    loop {
        let (byte, rest) = match *text {
            [b'\\', a @ b'0'..=b'3', b, c, ref rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, ref rest @ ..] => (byte, rest),
            [] => return path,
        };
        path.push(&[byte]);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_naming_a_layer_is_understood() {
        let options = br"rw,lowerdir=/a:/b\040c::/d,lowerdir+=/e\054f,upperdir=/g,workdir=/h";
        let paths: Vec<_> = layers(options)
            .map(|path| unescaped(path).bytes().to_vec())
            .collect();
        assert_eq!(paths, [&b"/a"[..], b"/b c", b"/d", b"/e,f", b"/g"]);
    }
}
