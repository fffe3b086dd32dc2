//! `pcc top`

mod terminal;
mod view;

use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::Result;
use pcc_settings::Settings;
use terminal::{Event, Terminal};
use view::{Choices, View};

use crate::commands::caches::stats::{Stats, parse_seconds};
use crate::support::cache::access;
use crate::support::output;
use crate::support::settings::CacheFlags;

/// Watch a cache live, by process and partition
///
/// Keys: p switches between processes and programs, m between sorting by traffic and by memory, and q
/// quits. Without a terminal it prints one plain view, or as many as --count says.
#[derive(clap::Args)]
pub struct Args {
    /// Seconds between two views
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = parse_seconds)]
    interval: Duration,

    /// Stop after N views
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<NonZeroU64>,

    /// Start with a row for each program, which also shows processes too short to be seen
    #[arg(long)]
    programs: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

/// The last two looks at a cache, which may come and go.
struct Watch<'a> {
    settings: Settings<'a>,
    now: Option<Stats>,
    before: Option<Stats>,
    looked: Instant,
    /// Between the two looks; `None` before the second.
    elapsed: Option<Duration>,
}

impl<'a> Watch<'a> {
    fn new(settings: Settings<'a>) -> Result<Self> {
        Ok(Self {
            now: Stats::if_present(&settings)?,
            before: None,
            looked: Instant::now(),
            elapsed: None,
            settings,
        })
    }

    fn look(&mut self) -> Result<()> {
        self.before = std::mem::replace(&mut self.now, Stats::if_present(&self.settings)?);
        self.elapsed = Some(self.looked.elapsed());
        self.looked = Instant::now();
        Ok(())
    }

    fn lines(&self, choices: Choices, width: usize) -> Vec<String> {
        let Some(now) = &self.now else {
            let name = access::name(&self.settings);
            return vec![format!("waiting for a program to create the cache {name}")];
        };
        let view = View {
            now,
            before: self.before.as_ref().map(|stats| &stats.snapshot),
            elapsed: self.elapsed,
            choices,
            width,
        };
        view.lines()
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let mut watch = Watch::new(values.parse()?)?;
    let choices = Choices {
        programs: args.programs,
        by_memory: false,
    };
    if io::stdout().is_terminal() && env::var_os("TERM").is_none_or(|name| name != "dumb") {
        return interact(watch, choices, &args).map(|()| ExitCode::SUCCESS);
    }
    for view in 0..args.count.map_or(1, u64::from) {
        thread::sleep(args.interval);
        watch.look()?;
        let gap = if view == 0 { "" } else { "\n" };
        let lines = watch.lines(choices, 100).join("\n");
        output::print(format_args!("{gap}{lines}\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn interact(mut watch: Watch, mut choices: Choices, args: &Args) -> Result<()> {
    let mut terminal = Terminal::take()?;
    let mut views_left = args.count.map_or(u64::MAX, u64::from);
    while views_left > 0 {
        let (width, height) = terminal.size();
        let mut lines = watch.lines(choices, width);
        lines.resize(height.max(2) - 1, String::new());
        lines.push(choices.keys());
        terminal.draw(&lines)?;
        match terminal.wait(args.interval.saturating_sub(watch.looked.elapsed()))? {
            Event::Quit | Event::Key(b'q' | b'Q') => break,
            Event::Key(b'p') => choices.programs ^= true,
            Event::Key(b'm') => choices.by_memory ^= true,
            Event::Key(_) | Event::Redraw => {}
            Event::Timeout => {
                watch.look()?;
                views_left -= 1;
            }
        }
    }
    Ok(())
}
