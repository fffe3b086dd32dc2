//! What can be seen of an overlay's layers, from its line in `mountinfo`. Call on our own stack.

use std::os::fd::{AsRawFd, BorrowedFd};

use pcc_system::hash::{mix, mix_bytes};
use pcc_system::text::{PathText, Text};
use rustix::{fs, io};

use super::filesystem::Filesystem;
use super::sysfs::{Passing, is_unusual, open_if_shown, read_if_shown, superblock};

/// Room for the 128 layers of a container image.
const LINE_BYTES: usize = 24 << 10;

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

fn mount_line<'a>(file: BorrowedFd, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>, Passing> {
    let mut path = Text::<48>::default();
    path.print(format_args!(
        "/proc/thread-self/fdinfo/{}",
        file.as_raw_fd()
    ));
    let mut lines = read_if_shown(path.path(), buffer)?.split(|&byte| byte == b'\n');
    let Some(id) = lines.find_map(|line| line.strip_prefix(b"mnt_id:\t")) else {
        return Ok(None);
    };
    let mut start = Text::<16>::of(id);
    let mounts = open_if_shown(c"/proc/thread-self/mountinfo")?;
    Ok(mounts.and_then(|mounts| {
        find_line(start.push(b" ").bytes(), buffer, |free| {
            io::read(&mounts, free).unwrap_or(0)
        })
    }))
}

/// The first line that has this start. Lines that do not fit the buffer are passed over.
fn find_line<'a>(
    start: &[u8],
    buffer: &'a mut [u8],
    mut read: impl FnMut(&mut [u8]) -> usize,
) -> Option<&'a [u8]> {
    let (mut from, mut to, mut is_cut) = (0, 0, false);
    loop {
        if let Some(length) = buffer[from..to].iter().position(|&byte| byte == b'\n') {
            if !is_cut && buffer[from..to].starts_with(start) {
                return Some(&buffer[from..from + length]);
            }
            (from, is_cut) = (from + length + 1, false);
            continue;
        }
        buffer.copy_within(from..to, 0);
        (from, to) = (0, to - from);
        if to == buffer.len() {
            (to, is_cut) = (0, true);
        }
        // Each further line costs the kernel time, and the root's comes first.
        let end = buffer.len().min(to + 1024);
        to += Some(read(&mut buffer[to..end])).filter(|&length| length > 0)?;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn every_way_of_naming_a_layer_is_understood() {
        let options = br"rw,lowerdir=/a:/b\040c::/d,lowerdir+=/e\054f,upperdir=/g,workdir=/h";
        let paths: Vec<_> = layers(options)
            .map(|path| unescaped(path).bytes().to_vec())
            .collect();
        assert_eq!(paths, [&b"/a"[..], b"/b c", b"/d", b"/e,f", b"/g"]);
    }

    #[test]
    fn a_line_is_found_past_one_that_is_too_long() {
        let find = |start: &str| {
            let mut text = &b"1 a\n2 bbbbbb3 x\n31 c\n3 d\n"[..];
            find_line(start.as_bytes(), &mut [0; 8], |free| {
                text.read(free).unwrap()
            })
            .map(<[u8]>::to_vec)
        };
        assert_eq!(find("3 "), Some(b"3 d".to_vec()));
        assert_eq!([find("2 "), find("4 ")], [None, None]);
    }
}
