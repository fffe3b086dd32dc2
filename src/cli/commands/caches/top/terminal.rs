//! A terminal taken over for a live view, and put back however the view ends.

use std::io::{self, Write};
use std::time::Duration;

use libc::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::support::signals::{self, Inbox};

/// The alternate screen, no cursor, and long lines cut off.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

pub enum Event {
    Key(u8),
    Redraw,
    Timeout,
    Quit,
}

pub struct Terminal {
    /// `None` if the input is no terminal. There are no keys then.
    modes: Option<Termios>,
    inbox: Inbox,
}

impl Terminal {
    pub fn take() -> io::Result<Self> {
        let signals = [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGCONT, SIGWINCH];
        let terminal = Self {
            modes: termios::tcgetattr(io::stdin()).ok(),
            inbox: Inbox::new(&signals)?,
        };
        terminal.enter().map(|()| terminal)
    }

    fn enter(&self) -> io::Result<()> {
        if let Some(mut modes) = self.modes.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
            termios::tcsetattr(io::stdin(), OptionalActions::Now, &modes)?;
        }
        write(ENTER)
    }

    /// Fails only if the terminal has gone, and then there is nothing to put back.
    fn leave(&self) {
        let _ = write(LEAVE);
        if let Some(modes) = &self.modes {
            let _ = termios::tcsetattr(io::stdin(), OptionalActions::Flush, modes);
        }
    }

    /// Columns and rows.
    pub fn size(&self) -> (usize, usize) {
        match termios::tcgetwinsize(io::stdout()) {
            Ok(size) if size.ws_row > 0 => (size.ws_col.into(), size.ws_row.into()),
            _ => (80, 24),
        }
    }

    pub fn draw(&self, lines: &[String]) -> io::Result<()> {
        let shown = &lines[..lines.len().min(self.size().1)];
        // Erasing comes first: at the right margin it would take the last character with it.
        write(&format!("\x1b[H\x1b[K{}\x1b[J", shown.join("\r\n\x1b[K")))
    }

    pub fn wait(&mut self, patience: Duration) -> io::Result<Event> {
        let input = io::stdin();
        let mut sources = vec![PollFd::new(&self.inbox, PollFlags::IN)];
        sources.extend((self.modes.is_some()).then(|| PollFd::new(&input, PollFlags::IN)));
        let timeout = pcc_system::clock::timespec(patience);
        if rustix::io::retry_on_intr(|| poll(&mut sources, Some(&timeout)))? == 0 {
            return Ok(Event::Timeout);
        }
        if sources[0].revents().is_empty() {
            let mut key = [0];
            return Ok(match rustix::io::read(&input, &mut key) {
                Ok(1) => Event::Key(key[0]),
                _ => Event::Quit,
            });
        }
        match self.inbox.next()?.signal {
            SIGTSTP => {
                self.leave();
                signals::suffer(SIGTSTP);
                self.enter().map(|()| Event::Redraw)
            }
            SIGCONT | SIGWINCH => Ok(Event::Redraw),
            _ => Ok(Event::Quit),
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.leave();
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}
