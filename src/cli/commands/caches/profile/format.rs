//! The profile's file: one JSON object, described in docs/reference.md.
//!
//! The checksum covers the values and not their spelling, so a file survives line endings, a
//! byte-order mark and reformatting, and does not survive a changed digit.

use anyhow::{Context, Result, bail, ensure};
use pcc_cache::SiteFrame;
use pcc_policy::{Learned, Signature};
use serde_json::{Value, json};

use crate::support::symbols::hex;

const FORMAT: &str = "pcc-profile";
const VERSION: u64 = 1;
pub const MAX_BYTES: usize = 16 << 20;
const MAX_ENTRIES: usize = 1 << 14;
const MAX_FRAMES: usize = 256;
const MAX_PATH: usize = 4096;
const MAX_BUILD_ID: usize = 255;

pub struct Entry {
    pub signature: Signature,
    pub learned: Learned,
    pub stack: Vec<SiteFrame>,
}

pub struct Profile {
    pub block_size: u32,
    pub entries: Vec<Entry>,
}

/// A path, if known, and a build id.
type Module = (Option<Vec<u8>>, Vec<u8>);

impl Profile {
    /// A line for each module and each signature, so that two versions of a file compare well.
    pub fn encode(&self) -> String {
        let mut modules: Vec<Value> = Vec::new();
        let mut number_of = |frame: &SiteFrame| {
            // A path that is not UTF-8 is left out: it serves only names and the check for rebuilds.
            let path = (frame.module.as_deref()).and_then(|path| str::from_utf8(path).ok());
            let module = json!({"path": path, "build_id": hex(&frame.build_id)});
            modules
                .iter()
                .position(|it| *it == module)
                .unwrap_or_else(|| {
                    modules.push(module);
                    modules.len() - 1
                })
        };
        let signatures = self.entries.iter().map(|entry| {
            let stack = (entry.stack.iter()).map(|frame| json!([number_of(frame), frame.offset]));
            json!({
                "signature": format!("{:016x}", entry.signature.0),
                "seq_count": entry.learned.seq_count,
                "loop_count": entry.learned.loop_count,
                "period": entry.learned.period,
                "stack": stack.collect::<Value>(),
            })
        });
        let signatures: Vec<_> = signatures.collect();
        let lines = |items: &[Value]| {
            let lines: Vec<_> = items.iter().map(|item| format!("\n    {item}")).collect();
            format!("[{}\n  ]", lines.join(","))
        };
        format!(
            "{{\n  \"format\": \"{FORMAT}\",\n  \"version\": {VERSION},\n  \"block_size\": {},\n  \
             \"modules\": {},\n  \"signatures\": {},\n  \"checksum\": \"{}\"\n}}\n",
            self.block_size,
            lines(&modules),
            lines(&signatures),
            checksum(self.block_size, &modules, &signatures),
        )
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        ensure!(bytes.len() <= MAX_BYTES, "over 16 MiB, so not a profile");
        let text = to_text(bytes).context("not a profile, or damaged: it is not text")?;
        ensure!(!text.trim().is_empty(), "the file is empty");
        let file: Value = match serde_json::from_str(&text) {
            Ok(file) => file,
            Err(error) if error.is_eof() => bail!("the profile is cut short: {error}"),
            Err(error) if text.contains(FORMAT) => bail!("the profile is damaged: {error}"),
            Err(_) => Value::Null,
        };
        ensure!(
            file["format"] == FORMAT,
            "not a profile: `pcc profile save` writes one"
        );
        let version: u64 = number(&file, "version").context("the profile is damaged")?;
        ensure!(
            version == VERSION,
            "the profile has version {version}, and this pcc reads only version {VERSION}"
        );
        Self::from_version_1(&file).context("the profile is damaged")
    }

    fn from_version_1(file: &Value) -> Result<Self> {
        let block_size: u32 = number(file, "block_size")?;
        let listed_modules = list(file, "modules", MAX_ENTRIES)?;
        let signatures = list(file, "signatures", MAX_ENTRIES)?;
        let modules = each(listed_modules, "module", module)?;
        // Frames share modules in the file, and each gets a copy here.
        let mut room = 4 * MAX_BYTES;
        let entries = each(signatures, "signature", |it| entry(it, &modules, &mut room))?;
        let expected = file["checksum"]
            .as_str()
            .context("\"checksum\" is missing")?;
        ensure!(
            expected == checksum(block_size, listed_modules, signatures),
            "its checksum does not match its contents"
        );
        ensure!(
            block_size.is_power_of_two() && (4096..=1 << 20).contains(&block_size),
            "\"block_size\" is not a power of two from 4096 to 1048576"
        );
        Ok(Self {
            block_size,
            entries,
        })
    }
}

/// The CRC-32 of `[block_size, modules, signatures]` as compact JSON with sorted keys.
fn checksum(block_size: u32, modules: &[Value], signatures: &[Value]) -> String {
    let mut contents = json!([block_size, modules, signatures]);
    contents.sort_all_objects();
    format!("{:08x}", crc32fast::hash(contents.to_string().as_bytes()))
}

/// UTF-8 or UTF-16, with or without a byte-order mark.
fn to_text(bytes: &[u8]) -> Option<String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [(1..), 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, (1..), ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes.into()).ok(),
    }?;
    Some(text.trim_start_matches('\u{feff}').into())
}

fn number<T: TryFrom<u64>>(object: &Value, field: &str) -> Result<T> {
    let number = object[field].as_u64().and_then(|it| it.try_into().ok());
    number.with_context(|| format!("\"{field}\" is missing or not a whole number in range"))
}

fn list<'a>(object: &'a Value, field: &str, most: usize) -> Result<&'a [Value]> {
    let items = (object[field].as_array())
        .with_context(|| format!("\"{field}\" is missing or not a list"))?;
    ensure!(items.len() <= most, "\"{field}\" has over {most} items");
    Ok(items)
}

fn each<T>(
    items: &[Value],
    kind: &str,
    mut read: impl FnMut(&Value) -> Result<T>,
) -> Result<Vec<T>> {
    let numbered = items.iter().zip(1..);
    numbered
        .map(|(item, number)| read(item).with_context(|| format!("{kind} {number}")))
        .collect()
}

fn hex_bytes(object: &Value, field: &str) -> Result<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let bytes = object[field].as_str().and_then(|text| {
        let pairs = text.as_bytes().chunks(2);
        pairs
            .map(|pair| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8))
            .collect()
    });
    bytes.with_context(|| format!("\"{field}\" is missing or not hexadecimal"))
}

fn module(object: &Value) -> Result<Module> {
    let path = object["path"].as_str().map(|path| path.as_bytes().to_vec());
    let build_id = hex_bytes(object, "build_id")?;
    ensure!(
        path.as_ref().map_or(0, Vec::len) <= MAX_PATH && build_id.len() <= MAX_BUILD_ID,
        "its path or build id is too long"
    );
    Ok((path, build_id))
}

fn entry(object: &Value, modules: &[Module], room: &mut usize) -> Result<Entry> {
    let signature = hex_bytes(object, "signature")?.try_into().ok();
    let stack = each(list(object, "stack", MAX_FRAMES)?, "frame", |frame| {
        let module = frame[0].as_u64().and_then(|at| modules.get(at as usize));
        let offset = frame[1].as_u64().and_then(|it| it.try_into().ok());
        let ((module, build_id), offset) = (module.cloned().zip(offset))
            .context("expected the number of a module and an offset")?;
        let size = module.as_ref().map_or(0, Vec::len) + build_id.len();
        *room = room.checked_sub(size).context("the stacks are too large")?;
        Ok(SiteFrame {
            module,
            build_id,
            offset,
        })
    })?;
    Ok(Entry {
        signature: Signature(u64::from_be_bytes(
            signature.context("\"signature\" does not have 16 digits")?,
        )),
        learned: Learned {
            seq_count: number(object, "seq_count")?,
            loop_count: number(object, "loop_count")?,
            period: number(object, "period")?,
        },
        stack,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("version-1.json");

    fn refusal(bytes: impl AsRef<[u8]>) -> String {
        let error = Profile::decode(bytes.as_ref()).err().expect("a refusal");
        format!("{error:#}")
    }

    #[test]
    fn a_file_of_version_1_opens_with_its_values() {
        let profile = Profile::decode(VERSION_1.as_bytes()).unwrap();
        let [scan, looping] = &profile.entries[..] else {
            panic!("expected two entries");
        };
        let learned = Learned {
            seq_count: 260,
            loop_count: 2300,
            period: 1280,
        };
        assert_eq!((profile.block_size, looping.learned), (4096, learned));
        assert_eq!(looping.signature, Signature(0xf00d_0000_0000_0002));
        assert_eq!(looping.stack[1].offset, 4919);
        assert_eq!(scan.stack[0].module.as_deref(), Some(&b"/opt/job"[..]));
        assert_eq!(scan.stack[0].build_id, [0xab, 0x01]);
        assert_eq!(profile.encode(), VERSION_1);
    }

    #[test]
    fn a_file_as_editors_save_it_gives_the_same_profile() {
        let marked = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
        let mut sorted: Value = serde_json::from_str(VERSION_1).unwrap();
        sorted.sort_all_objects();
        for bytes in [
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            VERSION_1
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect(),
            marked.into_bytes(),
            format!("{sorted:#}").into_bytes(),
        ] {
            assert_eq!(Profile::decode(&bytes).unwrap().encode(), VERSION_1);
        }
    }

    #[test]
    fn no_flipped_bit_and_no_cut_changes_a_profile_unnoticed() {
        for at in 0..VERSION_1.trim_end().len() {
            assert!(Profile::decode(&VERSION_1.as_bytes()[..at]).is_err());
            for bit in 0..8 {
                let mut bytes = VERSION_1.as_bytes().to_vec();
                bytes[at] ^= 1 << bit;
                if let Ok(profile) = Profile::decode(&bytes) {
                    assert_eq!(profile.encode(), VERSION_1, "bit {bit} of byte {at}");
                }
            }
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let edited = |from, to| refusal(VERSION_1.replace(from, to));
        for (refusal, cause) in [
            (refusal(""), "empty"),
            (refusal("a,b\n1,2\n"), "not a profile"),
            (refusal([0x1f, 0x8b, 8]), "not text"),
            (refusal(&VERSION_1[..200]), "cut short"),
            (refusal("[".repeat(100_000)), "not a profile"),
            (refusal(vec![b' '; MAX_BYTES + 1]), "over 16 MiB"),
            (edited("\"version\": 1", "\"version\": 2"), "version 2"),
            (edited("1280", "1281"), "checksum"),
            (edited("1280", "-1"), "signature 2: \"period\""),
            (edited("[0,4919]", "[7,4919]"), "signature 2: frame 2"),
            (edited("1280", "12 80"), "line 11"),
        ] {
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
