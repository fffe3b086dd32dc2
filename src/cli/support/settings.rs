//! The settings as flags, generated from their one definition in `pcc_settings`.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path};
use std::process::Command;

use anyhow::{Context, Result};
use clap::{Arg, ArgAction, ArgMatches, ValueHint, value_parser};
use pcc_settings::{ReportTo, SETTINGS, Setting, Settings, words};
use pcc_system::seccomp::Trial;

use crate::support::Usage;
use crate::support::output::{self, escape};

/// The file that `PCC_REPORT=stdout` stands for.
pub const STDOUT: &[u8] = b"/dev/stdout";
/// Starts of the variables that the build, the tests and the benchmarks read, or `pcc run` sets.
const NOT_SETTINGS: [&str; 6] = [
    Trial::VARIABLE,
    "PCC_GUEST_",
    "PCC_BENCH_",
    "PCC_EMBED",
    "PCC_LAYOUT",
    "PCC_REWRITE_DOCS",
];

/// For a command that looks at a cache: which one.
pub type CacheFlags = Flags<0>;
/// For a command that may create a cache: also what its first process fixes.
pub type NewCacheFlags = Flags<1>;
/// For a command that runs programs: every setting.
pub type SettingFlags = Flags<2>;

/// The flags that were given, out of the settings up to rank `RANK`.
#[derive(Default)]
pub struct Flags<const RANK: u8>(Values);

fn rank(setting: &Setting) -> u8 {
    match setting.flag {
        "cache" | "dir" => 0,
        "size" | "policy" | "block-size" => 1,
        _ => 2,
    }
}

impl<const RANK: u8> Flags<RANK> {
    fn offered() -> impl Iterator<Item = &'static Setting> {
        SETTINGS.iter().filter(|setting| rank(setting) <= RANK)
    }

    /// The flags on top of the environment. A bad value is a `Usage` error.
    pub fn resolve(&self) -> Result<Values> {
        // A bad PCC_SIZE must not keep anybody from looking at a cache or dropping it.
        let inherited = SETTINGS
            .iter()
            .filter(|setting| RANK > 0 || rank(setting) == 0)
            .filter_map(|setting| Some((setting.variable, env::var_os(setting.variable)?)));
        let mut values = Values(inherited.chain(self.0.0.clone()).collect());
        values.stand_in_for_stdout();
        values.make_paths_absolute()?;
        values.parse()?;
        if RANK == 2 {
            misspelt_variables().for_each(output::warn);
        }
        Ok(values)
    }
}

fn flag(setting: &'static Setting) -> Arg {
    let Setting {
        variable,
        help,
        expected,
        default,
        ..
    } = setting;
    let arg = Arg::new(variable)
        .long(setting.flag)
        .value_name(setting.value_name)
        .value_parser(value_parser!(OsString))
        .overrides_with(variable)
        .help_heading("Settings")
        .help(format!("{help} [env: {variable}]"))
        .long_help(format!(
            "{help}. Takes {expected}.\n\n[env: {variable}] [default: {default}]"
        ));
    match setting.value_name {
        "SWITCH" => arg.num_args(0..=1).default_missing_value("on"),
        "FOLDER" => arg.value_hint(ValueHint::DirPath),
        "FILE" | "WHERE" => arg.value_hint(ValueHint::FilePath),
        _ => arg.value_hint(ValueHint::Other),
    }
}

impl<const RANK: u8> clap::Args for Flags<RANK> {
    fn augment_args(command: clap::Command) -> clap::Command {
        let no_guard = Arg::new("no-guard")
            .long("no-guard")
            .action(ArgAction::SetTrue)
            .conflicts_with("PCC_GUARD")
            .help_heading("Settings")
            .help("The same as --guard off");
        command
            .args(Self::offered().map(flag))
            .args((RANK == 2).then_some(no_guard))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl<const RANK: u8> clap::FromArgMatches for Flags<RANK> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for setting in Self::offered() {
            if let Some(value) = matches.get_one::<OsString>(setting.variable) {
                self.0.set(setting.variable, value);
            }
        }
        if RANK == 2 && matches.get_flag("no-guard") {
            self.0.set("PCC_GUARD", "off");
        }
        Ok(())
    }
}

/// Settings as text, by variable.
#[derive(Clone, Default)]
pub struct Values(BTreeMap<&'static str, OsString>);

impl Values {
    pub fn set(&mut self, variable: &'static str, value: impl AsRef<OsStr>) -> &mut Self {
        self.0.insert(variable, value.as_ref().into());
        self
    }

    pub fn unset(&mut self, variable: &str) -> &mut Self {
        self.0.remove(variable);
        self
    }

    pub fn parse(&self) -> Result<Settings<'_>> {
        Settings::parse(|setting| self.0.get(setting.variable).map(|value| value.as_bytes()))
            .map_err(|bad| Usage(bad.to_string()).into())
    }

    /// Makes these the command's only settings.
    pub fn export(&self, command: &mut Command) {
        for setting in SETTINGS {
            command.env_remove(setting.variable);
        }
        command.envs(&self.0);
    }

    /// The library refuses the word, but `pcc` prints only one report, after the job.
    fn stand_in_for_stdout(&mut self) {
        let report = self.0.get("PCC_REPORT");
        if report.is_some_and(|value| words::means_stdout(value.as_bytes())) {
            self.set("PCC_REPORT", as_path(STDOUT));
        }
    }

    /// A job's processes change folder, and must all mean the same files.
    fn make_paths_absolute(&mut self) -> Result<()> {
        let settings = self.parse()?;
        let report = match settings.report {
            ReportTo::File(file) => Some(file),
            _ => None,
        };
        let paths = [
            ("PCC_DIR", Some(settings.dir)),
            ("PCC_TRACE", settings.trace),
            ("PCC_REPORT", report),
        ];
        let relative = paths.map(|(variable, path)| {
            let path = path.map(as_path).filter(|path| path.is_relative())?;
            Some((variable, path::absolute(path)))
        });
        for (variable, path) in relative.into_iter().flatten() {
            let path = path.with_context(|| format!("{variable} is a relative path"))?;
            self.set(variable, path);
        }
        Ok(())
    }
}

/// A sentence for each variable that looks like a setting and is none.
pub fn misspelt_variables() -> impl Iterator<Item = String> {
    let variables = || SETTINGS.iter().map(|setting| setting.variable);
    env::vars_os().filter_map(move |(name, _)| {
        let name = escape::terminal(name.as_bytes());
        let upper = name.to_ascii_uppercase();
        let typed = upper.strip_prefix("PCC_")?;
        if variables().any(|it| it == name) || NOT_SETTINGS.iter().any(|it| name.starts_with(it)) {
            return None;
        }
        // A whole name at the end, as in PCC_CACHE_SIZE, is nearer than a like spelling.
        let nearness = |variable: &&str| {
            let real = &variable["PCC_".len()..];
            let likeness = strsim::jaro_winkler(typed, real)
                + strsim::normalized_damerau_levenshtein(typed, real);
            (
                typed == real,
                upper.ends_with(&variable["PCC".len()..]),
                (likeness * 1e6) as u64,
            )
        };
        let nearest = variables().max_by_key(nearness)?;
        Some(format!(
            "{name} is not a setting, and has no effect; the nearest is {nearest}"
        ))
    })
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
