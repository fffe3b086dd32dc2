//! Takes strace's lines apart.

use memchr::memmem;

use crate::read::text::fields;

pub enum Line<'a> {
    /// `name(arguments) = result`
    Whole(&'a [u8]),
    /// The start of a call that another process's line interrupts.
    Unfinished(&'a [u8]),
    /// The rest of it.
    Resumed(&'a [u8]),
    Exited,
    /// A signal, a message of strace's own, a stack frame or a dump of data.
    Aside,
}

/// The pid, if the line has one, and what follows it, the times and the addresses.
pub fn line(text: &[u8]) -> Option<(Option<u32>, Line<'_>)> {
    let (mut pid, mut rest) = (None, fields::trim(text));
    let whole_pid = |text| fields::number(text).ok()?.try_into().ok();
    if let Some(after) = rest.strip_prefix(b"[pid") {
        let end = memchr::memchr(b']', after)?;
        pid = Some(whole_pid(after[..end].split(|&byte| byte == b'<').next()?)?);
        rest = &after[end + 1..];
    } else if let (number, digits @ 1..=7) = fields::leading_digits(rest) {
        // With -Y the program's name follows. Seconds since 1970 have more digits.
        let end = match rest.get(digits)? {
            b'<' => Some(memchr::memchr(b'>', rest)? + 1),
            byte => byte.is_ascii_whitespace().then_some(digits),
        };
        if let Some(end) = end {
            (pid, rest) = (Some(number as u32), &rest[end..]);
        }
    }
    loop {
        rest = fields::trim(rest);
        let length = match rest {
            [b'[', ..] => memchr::memchr(b']', rest)? + 1,
            [b'(', b'+', ..] => memchr::memchr(b')', rest)? + 1,
            [b'0'..=b'9', ..] => rest
                .iter()
                .position(|byte| !b"0123456789:.".contains(byte))?,
            _ => return Some((pid, classify(rest)?)),
        };
        rest = &rest[length..];
    }
}

fn classify(text: &[u8]) -> Option<Line<'_>> {
    let asides: [&[u8]; 5] = [b"--- ", b"strace: ", b"> ", b"| ", b"* "];
    if text.starts_with(b"+++ ") {
        return Some(Line::Exited);
    } else if asides.iter().any(|start| text.starts_with(start))
        || text.ends_with(b"<detached ...>")
    {
        return Some(Line::Aside);
    } else if text.starts_with(b"<... ") {
        let mark = b"resumed>";
        return Some(Line::Resumed(
            &text[memmem::find(text, mark)? + mark.len()..],
        ));
    }
    let is_in_name = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'?');
    text.get(text.iter().position(|byte| !is_in_name(byte))?)
        .filter(|&&byte| byte == b'(')?;
    match text.strip_suffix(b"<unfinished ...>") {
        Some(start) => Some(Line::Unfinished(start)),
        None if text.ends_with(b"...>") && memmem::find(text, b"<pid changed").is_some() => {
            Some(Line::Aside)
        }
        None => Some(Line::Whole(text)),
    }
}

pub fn name(call: &[u8]) -> &[u8] {
    call.split(|&byte| byte == b'(').next().unwrap_or_default()
}

pub fn mentions(text: &[u8], word: &str) -> bool {
    memmem::find(text, word.as_bytes()).is_some()
}

pub struct Call<'a> {
    arguments: Vec<&'a [u8]>,
    /// All after the `=`.
    pub result: &'a [u8],
}

impl<'a> Call<'a> {
    /// `None` if it is cut short.
    pub fn parse(text: &'a [u8]) -> Option<Call<'a>> {
        let (arguments, rest) = list(text.get(name(text).len()..)?)?;
        let result = fields::trim(fields::trim(rest).strip_prefix(b"=")?);
        (!result.is_empty()).then_some(Call { arguments, result })
    }

    /// Empty if there is none.
    pub fn argument(&self, index: usize) -> &'a [u8] {
        self.arguments.get(index).copied().unwrap_or_default()
    }

    /// `None` if the call failed or never returned.
    pub fn returned(&self) -> Option<u64> {
        number(self.result)
    }
}

/// The items between the bracket that `text` starts with and its partner, and what comes after.
pub fn list(text: &[u8]) -> Option<(Vec<&[u8]>, &[u8])> {
    let (mut items, mut start, mut at, mut depth) = (Vec::new(), 1, 1, 1);
    loop {
        let byte = *text.get(at)?;
        match byte {
            b'"' => at += closing_quote(&text[at..])?,
            b'<' if text[at - 1].is_ascii_alphanumeric() => at += closing_angle(&text[at..])?,
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth -= 1,
            _ => {}
        }
        if depth == 0 || (depth == 1 && byte == b',') {
            items.push(fields::trim(&text[start..at]));
            start = at + 1;
        }
        at += 1;
        if depth == 0 {
            return Some((items, &text[at..]));
        }
    }
}

fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// A path has its own angles escaped. A device's numbers nest, and a socket's ends have `->`.
fn closing_angle(text: &[u8]) -> Option<usize> {
    let (is_path, mut depth) = (text.get(1) == Some(&b'/'), 0);
    (0..text.len()).find(|&at| {
        match text[at] {
            b'<' => depth += 1,
            b'>' if is_path || text[at - 1] != b'-' => depth -= 1,
            _ => {}
        }
        depth == 0
    })
}

/// The number that a value starts with, also as `[number]` for a pointer to it.
pub fn number(value: &[u8]) -> Option<u64> {
    let value = value.strip_prefix(b"[").unwrap_or(value);
    let mut words = value.split(|byte| !byte.is_ascii_alphanumeric());
    fields::number(words.next()?).ok()
}

/// What -y adds to a descriptor: `3</path>`, or `3<pipe:[7]>`.
pub fn annotation(descriptor: &[u8]) -> Option<Vec<u8>> {
    let rest = &descriptor[descriptor
        .iter()
        .position(|&byte| !byte.is_ascii_alphanumeric() && byte != b'_')?..];
    let length = rest.starts_with(b"<").then(|| closing_angle(rest))??;
    let inside = &rest[1..length];
    Some(unescape(
        inside.strip_suffix(b" (deleted)").unwrap_or(inside),
    ))
}

pub fn string(value: &[u8]) -> Option<Vec<u8>> {
    let length = value.starts_with(b"\"").then(|| closing_quote(value))??;
    Some(unescape(&value[1..length]))
}

fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    let coded = |digits: &[u8], radix, most| {
        let digits = digits
            .iter()
            .take(most)
            .map_while(|&digit| char::from(digit).to_digit(radix));
        digits.fold((0, 0), |(value, count), digit| {
            (value * radix + digit, count + 1)
        })
    };
    loop {
        let (byte, length) = match *text {
            [] => return bytes,
            [b'\\', b'x', ref digits @ ..] => {
                let (value, count) = coded(digits, 16, 2);
                (value as u8, 2 + count)
            }
            [b'\\', b'0'..=b'7', ..] => {
                let (value, count) = coded(&text[1..], 8, 3);
                (value as u8, 1 + count)
            }
            [b'\\', letter, ..] => {
                let control = b"tnvfr".iter().position(|&it| it == letter);
                (control.map_or(letter, |index| b'\t' + index as u8), 2)
            }
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
}
