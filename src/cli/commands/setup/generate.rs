//! `pcc generate`: the man page and shell completions, from the flags.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};
use pcc_settings::SETTINGS;

/// Print the man page, or a shell's completions
///
/// `make install` and the packages put these in place. After `cargo install`, print them yourself.
#[derive(clap::Args)]
pub struct Args {
    /// What to print
    #[arg(value_parser = ["man", "bash", "zsh", "fish"])]
    what: String,
}

pub fn run(args: Args, mut root: Command) -> Result<ExitCode> {
    let mut text = Vec::new();
    match args.what.parse::<Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut root, "pcc", &mut text),
        Err(_) => man_page(root, &mut text)?,
    }
    io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// The command line with each subcommand's full name filled in, and without `help`.
pub fn definition(root: Command) -> Command {
    let mut root = root.disable_help_subcommand(true);
    root.build();
    root
}

/// The commands that do something, such as `pcc run` and `pcc profile save`.
pub fn leaves(command: &Command) -> Vec<&Command> {
    match command.has_subcommands() {
        true => command.get_subcommands().flat_map(leaves).collect(),
        false => vec![command],
    }
}

/// One page for all commands.
fn man_page(root: Command, out: &mut Vec<u8>) -> io::Result<()> {
    let root = definition(root);
    let page = Man::new(root.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    let mut roff = Roff::new();
    // Flags are neither hyphenated nor spread out.
    roff.control("nh", []).control("ad", ["l"]);
    roff.control("SH", ["DESCRIPTION"]).text([roman(
        "pcc makes unchanged programs read less from disk when their data outgrows their memory. \
         It tells their call sites apart by the stack, learns which of them loop and which scan, \
         and keeps what will be read again: in a small segment of shared memory, and by steering \
         the kernel's page cache. A program uses it under `pcc run`, or with LD_PRELOAD=libpcc.so.",
    )]);
    roff.control("SH", ["COMMANDS"]);
    for command in leaves(&root) {
        describe(command, &mut roff);
    }
    roff.control("SH", ["ENVIRONMENT"]);
    for setting in SETTINGS {
        let (help, values, default) = (setting.help, setting.expected, setting.default);
        let name = format!("{}, --{}", setting.variable, setting.flag);
        let text = format!("{help}. Takes {values}. Default: {default}.");
        item(&mut roff, &name, &text);
    }
    roff.control("SH", ["EXIT STATUS"]).text([roman(
        "0 on success, 1 on failure, and 2 for a bad flag or setting. `pcc run` ends as its \
         command does, or with 127 if that is not found and 126 if it cannot be run.",
    )]);
    roff.control("SH", ["FILES"]);
    let segment = "A cache's segment. It holds memory until `pcc drop` or the next boot.";
    item(&mut roff, "/dev/shm/pcc-UID-NAME.vLAYOUT", segment);
    roff.control("SH", ["SEE ALSO"]).text([roman(
        "ld.so(8), and guide.md and reference.md in share/doc/pcc of the installation.",
    )]);
    roff.to_writer(out)
}

fn item(roff: &mut Roff, name: &str, text: &str) {
    roff.control("TP", [])
        .text([bold(name)])
        .text([roman(text)]);
}

fn describe(command: &Command, roff: &mut Roff) {
    let outline = Outline::of(command);
    roff.control("SS", command.get_bin_name());
    for usage in &outline.usages {
        roff.control("br", []).text([roman(usage)]);
    }
    for paragraph in &outline.paragraphs {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    for (name, help) in &outline.arguments {
        item(roff, name, help);
    }
    if let Some(settings) = &outline.settings {
        item(roff, settings, "See ENVIRONMENT.");
    }
}

/// What the man page and the reference say of a command.
pub struct Outline {
    pub usages: Vec<String>,
    pub paragraphs: Vec<String>,
    /// Each one's spelling and help.
    pub arguments: Vec<(String, String)>,
    /// The flags that stand for variables, which are described once for all commands.
    pub settings: Option<String>,
}

impl Outline {
    pub fn of(command: &Command) -> Self {
        let usage = command.clone().render_usage().to_string();
        let about = command.get_long_about().or(command.get_about());
        let about = about.map(ToString::to_string).unwrap_or_default();
        let shown =
            (command.get_arguments()).filter(|arg| !arg.is_hide_set() && arg.get_id() != "help");
        let (settings, own): (Vec<_>, Vec<_>) = shown
            .partition(|arg| (SETTINGS.iter()).any(|setting| arg.get_id() == setting.variable));
        let settings = settings.iter().filter_map(|arg| arg.get_long());
        let settings: Vec<_> = settings.map(|flag| format!("--{flag}")).collect();
        Self {
            usages: (usage.trim_start_matches("Usage:").lines())
                .map(|line| line.trim().into())
                .collect(),
            paragraphs: about.split("\n\n").map(sentence).collect(),
            arguments: own.into_iter().map(argument).collect(),
            settings: (!settings.is_empty()).then(|| settings.join(", ")),
        }
    }
}

fn sentence(text: &str) -> String {
    format!("{}.", text.trim_end_matches('.'))
}

fn argument(arg: &clap::Arg) -> (String, String) {
    let short = arg.get_short().map(|short| format!("-{short}, "));
    let mut help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        let defaults = arg.get_default_values().iter();
        let defaults: Vec<_> = defaults.filter_map(|value| value.to_str()).collect();
        for (label, values) in [("values", choices), ("default", defaults)] {
            if !values.is_empty() {
                help += &format!(" [{label}: {}]", values.join(", "));
            }
        }
    }
    (format!("{}{arg}", short.unwrap_or_default()), help)
}
