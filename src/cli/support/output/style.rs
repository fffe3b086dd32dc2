//! Colour, for standard output when it is a terminal and `NO_COLOR` is not set.

use std::env;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::LazyLock;

use anstyle::{AnsiColor, Style};
use pcc_policy::Class;

pub const BOLD: Style = Style::new().bold();

static IS_WANTED: LazyLock<bool> = LazyLock::new(|| {
    io::stdout().is_terminal()
        && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && env::var_os("TERM").is_none_or(|name| name != "dumb")
});

pub fn paint(style: Style, text: impl Display) -> String {
    match *IS_WANTED {
        true => format!("{style}{text}{style:#}"),
        false => text.to_string(),
    }
}

pub fn of_class(class: Class) -> Style {
    match class {
        Class::Sequential => AnsiColor::Yellow.on_default(),
        Class::Looping => AnsiColor::Green.on_default(),
        Class::Other => AnsiColor::Blue.on_default(),
    }
}
