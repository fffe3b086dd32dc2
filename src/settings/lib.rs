//! Private to the library and the command: its names may change in any release.
//!
//! Every setting, defined once. The flags of `pcc run`, their help and the reference come from here.
#![deny(unsafe_code)]

pub mod glob;
pub mod words;

use std::fmt;

use pcc_policy::{Kind, Params};
use pcc_system::text::Plain;
use words::{means_stdout, one_of, switch};

/// The longest value of any setting, in bytes.
pub const MAX_VALUE: usize = 3072;
pub const MIN_SIZE: u64 = 256 << 10;
pub const MAX_SIZE: u64 = 1 << 40;
pub const DEFAULT_BLOCK_SIZE: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Bytes(u64),
    /// Millionths of the memory that the process is allowed.
    Share(u64),
}

impl Size {
    /// Reads `256M`, `1.5GiB`, `512Mi`, `512mb` or `60%`. All units are powers of 1024.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?.trim();
        let digits = text
            .find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.len() + fraction.len() > 19 || !number.bytes().any(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let mut digits = whole.chars().chain(fraction.chars());
        let scaled = digits.try_fold(0u128, |sum, digit| {
            Some(sum * 10 + u128::from(digit.to_digit(10)?))
        })?;
        let times =
            |factor: u128| u64::try_from(scaled * factor / 10u128.pow(fraction.len() as u32)).ok();
        let (power, suffix) = match unit.trim_start().as_bytes() {
            b"%" => return times(10_000).map(Size::Share),
            b"" | b"b" | b"B" => (0, &b""[..]),
            [prefix, suffix @ ..] => (
                1 + b"kmgt"
                    .iter()
                    .position(|known| known.eq_ignore_ascii_case(prefix))?,
                suffix,
            ),
        };
        [&b""[..], b"b", b"i", b"ib"]
            .iter()
            .find(|known| known.eq_ignore_ascii_case(suffix))?;
        times(1 << (10 * power)).map(Size::Bytes)
    }

    pub fn bytes(self, allowed: impl FnOnce() -> u64) -> u64 {
        match self {
            Size::Bytes(bytes) => bytes,
            Size::Share(millionths) => {
                (u128::from(allowed()) * u128::from(millionths) / 1_000_000) as u64
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    User,
    Process,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coherence {
    Strict,
    Open,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReportTo<'a> {
    Stderr,
    Off,
    File(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReportFormat {
    Text,
    Json,
}

/// Whether to make the system calls that a seccomp filter may kill for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syscalls {
    Auto,
    All,
    Basic,
}

/// The filesystems with a daemon or a server behind them whose files the segment may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filesystems {
    pub fuse: bool,
    pub nfs: bool,
}

/// The settings of one process. `None` leaves the choice to the cache's first process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings<'a> {
    pub size: Option<Size>,
    pub cache: &'a [u8],
    pub scope: Scope,
    pub dir: &'a [u8],
    pub policy: Option<Kind>,
    pub block_size: Option<u32>,
    pub params: Option<Params>,
    pub coherence: Coherence,
    pub filesystems: Filesystems,
    pub include: Option<&'a [u8]>,
    pub exclude: Option<&'a [u8]>,
    pub report: ReportTo<'a>,
    pub report_format: ReportFormat,
    pub trace: Option<&'a [u8]>,
    pub direct: bool,
    pub spill: bool,
    pub maps: bool,
    pub prefetch: bool,
    pub syscalls: Syscalls,
    pub disable: bool,
}

impl Default for Settings<'_> {
    fn default() -> Self {
        Self {
            size: None,
            cache: b"default",
            scope: Scope::User,
            dir: b"/dev/shm",
            policy: None,
            block_size: None,
            params: None,
            coherence: Coherence::Strict,
            filesystems: Filesystems::default(),
            include: None,
            exclude: None,
            report: ReportTo::Stderr,
            report_format: ReportFormat::Text,
            trace: None,
            direct: true,
            spill: true,
            maps: true,
            prefetch: true,
            syscalls: Syscalls::Auto,
            disable: false,
        }
    }
}

pub struct Setting {
    pub variable: &'static str,
    /// The long flag of `pcc run`, without dashes.
    pub flag: &'static str,
    pub value_name: &'static str,
    pub help: &'static str,
    /// The values that it takes, as an error message names them.
    pub expected: &'static str,
    pub default: &'static str,
    apply: for<'a> fn(&mut Settings<'a>, &'a [u8]) -> Option<()>,
}

/// Standard output is refused: every process would write into its pipe. `pcc` stands in for it.
fn report_to(value: &[u8]) -> Option<ReportTo<'_>> {
    match switch(value).or(one_of(value, &[("stderr", true)])) {
        Some(true) => Some(ReportTo::Stderr),
        Some(false) => Some(ReportTo::Off),
        None => (!means_stdout(value)).then_some(ReportTo::File(value)),
    }
}

/// A word that asks for a trace without naming its file is refused.
fn trace_file(value: &[u8]) -> Option<Option<&[u8]>> {
    match report_to(value)? {
        ReportTo::File(file) => Some(Some(file)),
        ReportTo::Off => Some(None),
        ReportTo::Stderr => None,
    }
}

fn count(value: &[u8]) -> Option<u32> {
    str::from_utf8(value)
        .ok()?
        .parse()
        .ok()
        .filter(|count| (1..=1_000_000).contains(count))
}

fn size(value: &[u8]) -> Option<Size> {
    Size::parse(value).filter(|size| {
        matches!(
            size,
            Size::Bytes(0 | MIN_SIZE..=MAX_SIZE) | Size::Share(1..=1_000_000)
        )
    })
}

fn block_size(value: &[u8]) -> Option<u32> {
    match Size::parse(value)? {
        Size::Bytes(bytes @ 4096..=0x10_0000) if bytes.is_power_of_two() => Some(bytes as u32),
        _ => None,
    }
}

fn cache_name(value: &[u8]) -> Option<&[u8]> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
    (value.len() <= 100 && value.iter().all(is_plain)).then_some(value)
}

fn filesystems(value: &[u8]) -> Option<Filesystems> {
    let mut named = Filesystems::default();
    if one_of(value, &[("none", false)]).or(switch(value)) == Some(false) {
        return Some(named);
    }
    for name in value.split(|&byte| byte == b',') {
        match one_of(name.trim_ascii(), &[("fuse", true), ("nfs", false)])? {
            true => named.fuse = true,
            false => named.nfs = true,
        }
    }
    Some(named)
}

fn policy(value: &[u8]) -> Option<Kind> {
    Kind::ALL
        .into_iter()
        .find(|kind| kind.name().as_bytes().eq_ignore_ascii_case(value))
}

macro_rules! settings {
    ($($variable:literal $flag:literal $value_name:literal, $help:literal, $expected:expr, $default:literal,
       |$settings:ident, $value:ident| $apply:expr;)*) => {
        pub static SETTINGS: &[Setting] = &[$(Setting {
            variable: $variable,
            flag: $flag,
            value_name: $value_name,
            help: $help,
            expected: $expected,
            default: $default,
            apply: |$settings, $value| {
                $apply;
                Some(())
            },
        }),*];
    };
}

const A_COUNT: &str = "a whole number from 1 to 1000000";
const GLOBS: &str = "globs, separated by ':'";

settings! {
    "PCC_SIZE" "size" "SIZE", "Memory for the segment's blocks and their bookkeeping",
        "a size from 256K to 1T, such as 256M or 1.5GiB, a share of the memory allowed, such as 60%, or 0 for no blocks",
        "with the ledger, 1/32 of the memory allowed (at least 2 MiB), at most 1/8 of the folder and 2 GiB",
        |s, value| s.size = Some(size(value)?);
    "PCC_CACHE" "cache" "NAME", "One user's processes with the same name share a cache",
        "up to 100 letters, digits, '.', '_' and '-'", "default",
        |s, value| s.cache = cache_name(value)?;
    "PCC_SCOPE" "scope" "SCOPE", "Whether the cache outlives its processes (user) or is private to each (process)",
        "user or process", "user",
        |s, value| s.scope = one_of(value, &[("user", Scope::User), ("process", Scope::Process)])?;
    "PCC_DIR" "dir" "FOLDER", "Folder of the segments", "a folder", "/dev/shm",
        |s, value| s.dir = value;
    "PCC_POLICY" "policy" "POLICY", "How to choose the block that goes",
        "pcc, ubm, dear, hybrid, gain or lru", "pcc",
        |s, value| s.policy = Some(policy(value)?);
    "PCC_BLOCK_SIZE" "block-size" "SIZE", "The unit of caching", "a power of two from 4K to 1M", "4K",
        |s, value| s.block_size = Some(block_size(value)?);
    "PCC_COHERENCE" "coherence" "MODE",
        "Check the file at every read (strict), or trust writers that run under this cache (open)",
        "strict or open", "strict",
        |s, value| s.coherence = one_of(value, &[("strict", Coherence::Strict), ("open", Coherence::Open)])?;
    "PCC_FILESYSTEMS" "filesystems" "NAMES",
        "Let the segment hold files on these too; a change from elsewhere is seen at the next open",
        "fuse, nfs, both with a comma between them, or none", "none",
        |s, value| s.filesystems = filesystems(value)?;
    "PCC_INCLUDE" "include" "GLOBS", "Cache only the files whose absolute path matches", GLOBS, "every eligible file",
        |s, value| s.include = Some(value);
    "PCC_EXCLUDE" "exclude" "GLOBS", "Never cache the files whose absolute path matches", GLOBS, "none",
        |s, value| s.exclude = Some(value);
    "PCC_REPORT" "report" "WHERE", "Where the report goes at exit",
        "stderr, off, a file to append to (%p is the pid), or stdout under pcc run only", "stderr",
        |s, value| s.report = report_to(value)?;
    "PCC_REPORT_FORMAT" "report-format" "FORMAT", "The form of the report", "text or json", "text",
        |s, value| s.report_format = one_of(value, &[("text", ReportFormat::Text), ("json", ReportFormat::Json)])?;
    "PCC_TRACE" "trace" "FILE", "Record every process's reads into this file", "a file, or off", "off",
        |s, value| s.trace = trace_file(value)?;
    "PCC_GUARD" "guard" "SWITCH", "Protect pcc from call sites with mixed traffic; off gives the paper's algorithm",
        "on or off", "on",
        |s, value| s.params.get_or_insert_default().guard = switch(value)?.into();
    "PCC_THRESHOLD" "threshold" "BLOCKS", "Blocks read once that make a signature sequential (pcc, hybrid)", A_COUNT, "100",
        |s, value| s.params.get_or_insert_default().threshold = count(value)?;
    "PCC_SAMPLING_PERIOD" "sampling-period" "BLOCKS", "Follow one block in this many (pcc, hybrid)", A_COUNT, "20",
        |s, value| s.params.get_or_insert_default().sampling_period = count(value)?;
    "PCC_SEQUENCE_LENGTH" "sequence-length" "BLOCKS", "Consecutive blocks that make a sequence (ubm, hybrid)", A_COUNT, "3",
        |s, value| s.params.get_or_insert_default().sequence_length = count(value)?;
    "PCC_DEAR_PERIOD" "dear-period" "REFERENCES", "References between two detections (dear)", A_COUNT, "500",
        |s, value| s.params.get_or_insert_default().dear_period = count(value)?;
    "PCC_DEAR_SUBLISTS" "dear-sublists" "COUNT", "Sublists that a detection compares (dear)", A_COUNT, "5",
        |s, value| s.params.get_or_insert_default().dear_sublists = count(value)?;
    "PCC_DIRECT" "direct" "SWITCH", "Read the disk with O_DIRECT where that is safe", "on or off", "on",
        |s, value| s.direct = switch(value)?;
    "PCC_SPILL" "spill" "SWITCH", "Use the page cache as a second tier, and steer it; off leaves the segment alone, for experiments",
        "on or off", "on",
        |s, value| s.spill = switch(value)?;
    "PCC_MAPS" "maps" "SWITCH", "Steer the files that the program maps, from a thread, once they outgrow the memory",
        "on or off", "on",
        |s, value| s.maps = switch(value)?;
    "PCC_PREFETCH" "prefetch" "SWITCH", "Fetch the files that a loop will read next", "on or off", "on",
        |s, value| s.prefetch = switch(value)?;
    "PCC_SYSCALLS" "syscalls" "WHICH",
        "Use io_uring, cachestat and mincore always (all), never (basic), or unless a seccomp filter objects (auto)",
        "auto, all or basic", "auto",
        |s, value| s.syscalls = one_of(value, &[("auto", Syscalls::Auto), ("all", Syscalls::All), ("basic", Syscalls::Basic)])?;
    "PCC_DISABLE" "disable" "SWITCH", "Send every call straight to libc", "1 or 0", "0",
        |s, value| s.disable = words::truth(value)?;
}

pub struct BadSetting<'a> {
    pub setting: &'static Setting,
    pub value: &'a [u8],
}

impl fmt::Display for BadSetting<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Setting {
            variable, expected, ..
        } = self.setting;
        if self.value.len() > MAX_VALUE {
            return write!(out, "{variable} is longer than {MAX_VALUE} bytes");
        }
        write!(out, "{variable}={}: expected {expected}", Plain(self.value))
    }
}

impl<'a> Settings<'a> {
    /// Reads each setting from `lookup`. An empty value is the same as none.
    pub fn parse(
        mut lookup: impl FnMut(&Setting) -> Option<&'a [u8]>,
    ) -> Result<Self, BadSetting<'a>> {
        let mut settings = Self::default();
        for setting in SETTINGS {
            if let Some(value) = lookup(setting).filter(|value| !value.is_empty())
                && (value.len() > MAX_VALUE || (setting.apply)(&mut settings, value).is_none())
            {
                return Err(BadSetting { setting, value });
            }
        }
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with<'a>(variable: &str, value: &'a str) -> Result<Settings<'a>, String> {
        Settings::parse(|setting| (setting.variable == variable).then_some(value.as_bytes()))
            .map_err(|bad| bad.to_string())
    }

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in [
            ("256M", 256 << 20),
            ("1.5GiB", 3 << 29),
            ("512mb", 512 << 20),
            (" 4 k ", 4096),
            ("77", 77),
            (".5T", 1 << 39),
        ] {
            assert_eq!(
                Size::parse(text.as_bytes()),
                Some(Size::Bytes(bytes)),
                "{text}"
            );
        }
        assert_eq!(
            Size::parse(b"12.5%").map(|size| size.bytes(|| 800)),
            Some(100)
        );
    }

    #[test]
    fn a_bad_size_names_the_variable_and_the_value() {
        for text in [
            "lots",
            "-1M",
            "1.2.3M",
            "1MM",
            "1K",
            "101%",
            "0%",
            "2T",
            "1e9",
            "M",
            "99999999999999999999T",
            "1,5G",
        ] {
            let error = with("PCC_SIZE", text).unwrap_err();
            assert!(
                error.starts_with(&format!("PCC_SIZE={text}: expected a size")),
                "{error}"
            );
        }
    }

    #[test]
    fn filesystems_are_a_list_of_known_names() {
        let named = |value| {
            let Filesystems { fuse, nfs } = with("PCC_FILESYSTEMS", value).ok()?.filesystems;
            Some([fuse, nfs])
        };
        assert_eq!(named("fuse"), Some([true, false]));
        assert_eq!(named("NFS, fuse"), Some([true, true]));
        assert_eq!(named("off"), Some([false, false]));
        assert_eq!(["cifs", "on", "fuse,", "fuse,none"].map(named), [None; 4]);
    }

    #[test]
    fn a_cache_name_cannot_leave_the_folder() {
        assert!(with("PCC_CACHE", "../other").is_err());
    }

    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        let described_in_words = ["PCC_SIZE", "PCC_INCLUDE", "PCC_EXCLUDE"];
        for setting in SETTINGS
            .iter()
            .filter(|setting| !described_in_words.contains(&setting.variable))
        {
            let mut settings = with(setting.variable, setting.default).unwrap();
            settings
                .params
                .take_if(|params| *params == Params::default());
            settings.policy.take_if(|kind| *kind == Kind::Pcc);
            settings
                .block_size
                .take_if(|size| *size == DEFAULT_BLOCK_SIZE);
            assert_eq!(settings, Settings::default(), "{}", setting.variable);
        }
    }

    #[test]
    fn the_help_names_every_policy() {
        let error = with("PCC_POLICY", "fifo").unwrap_err();
        assert!(
            Kind::ALL.iter().all(|kind| error.contains(kind.name())),
            "{error}"
        );
    }
}
