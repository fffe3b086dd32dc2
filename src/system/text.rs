//! Strings in fixed buffers, for code that may run inside the program's `malloc`.

use std::ffi::CStr;
use std::fmt::{self, Write};

/// Up to `N - 1` bytes, always followed by a zero.
#[derive(Clone)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
    overflowed: bool,
}

/// Room for any path that the kernel accepts.
pub type PathText = Text<4096>;

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self {
            bytes: [0; N],
            length: 0,
            overflowed: false,
        }
    }
}

impl<const N: usize> Text<N> {
    pub fn of(bytes: &[u8]) -> Self {
        let mut text = Self::default();
        text.push(bytes);
        text
    }

    pub fn push(&mut self, bytes: &[u8]) -> &mut Self {
        let taken = bytes.len().min(N - 1 - self.length);
        self.bytes[self.length..][..taken].copy_from_slice(&bytes[..taken]);
        self.length += taken;
        self.bytes[self.length] = 0;
        self.overflowed |= taken < bytes.len();
        self
    }

    pub fn print(&mut self, arguments: fmt::Arguments<'_>) -> &mut Self {
        // Writing cannot fail: what does not fit is noted in `overflowed`.
        let _ = self.write_fmt(arguments);
        self
    }

    pub fn truncate(&mut self, length: usize) -> &mut Self {
        if length < self.length {
            self.length = length;
            self.bytes[length] = 0;
            self.overflowed = false;
        }
        self
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The text as a path. One that was cut short is empty, so that it names no other file.
    pub fn path(&self) -> &CStr {
        match CStr::from_bytes_until_nul(&self.bytes) {
            Ok(path) if !self.overflowed => path,
            _ => c"",
        }
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// Users' bytes on one line of a terminal: control characters and invalid UTF-8 are spelled out.
pub struct Plain<'a>(pub &'a [u8]);

impl fmt::Display for Plain<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() {
                    write!(out, "{}", character.escape_default())?;
                } else {
                    out.write_char(character)?;
                }
            }
            for byte in chunk.invalid() {
                write!(out, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

/// A byte count with a binary unit.
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
        if power == 0 {
            return write!(out, "{} {unit}", self.0);
        }
        let tenths = ((u128::from(self.0) * 20) >> (10 * power)).div_ceil(2) as u64;
        write!(out, "{}.{} {unit}", tenths / 10, tenths % 10)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_was_cut_short_names_nothing() {
        assert_eq!(Text::<5>::of(b"/tmp").path(), c"/tmp");
        assert_eq!(Text::<5>::of(b"/tmp2").path(), c"");
    }

    #[test]
    fn escape_sequences_and_invalid_bytes_are_spelled_out() {
        assert_eq!(
            Plain(b"a\n\x1b[0m\xff\xc3\xa9").to_string(),
            "a\\n\\u{1b}[0m\\xffé"
        );
    }

    #[test]
    fn sizes_are_rounded_to_a_tenth() {
        let shown = [0, 1023, 1536, 268_435_456].map(|size| Bytes(size).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "256.0 MiB"]);
    }
}
