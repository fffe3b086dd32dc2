//! Keeps users' text, such as paths and program names, mere text wherever it is shown.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// One line with no control codes: `\n`, `\x1b`, and `\xff` for a byte that is not UTF-8.
pub fn terminal(text: impl AsRef<[u8]>) -> String {
    decode(text.as_ref(), |character, out| match character {
        '\n' | '\r' | '\t' => out.extend(character.escape_default()),
        _ if character.is_ascii_control() => push_byte(character as u8, out),
        _ if character.is_control() || disturbs_layout(character) => {
            out.extend(character.escape_unicode())
        }
        _ => out.push(character),
    })
}

pub fn path(path: &Path) -> String {
    terminal(path.as_os_str().as_bytes())
}

/// For a JSON encoder, which does the rest: only bytes that are not UTF-8 change, to `\xff`.
pub fn unicode(text: impl AsRef<[u8]>) -> String {
    decode(text.as_ref(), |character, out| out.push(character))
}

/// A CSV field that a spreadsheet will not run as a formula.
pub fn csv(text: impl AsRef<[u8]>) -> String {
    let mut text = terminal(text);
    if text.len() > 1 && text.starts_with(['=', '+', '-', '@']) {
        text.insert(0, '\'');
    }
    if text.contains([',', ';', '"']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

/// Fit for an element's content or a quoted attribute.
pub fn html(text: impl AsRef<[u8]>) -> String {
    decode(
        terminal(text).as_bytes(),
        |character, out| match character {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\'' => out.push_str("&#39;"),
            _ => out.push(character),
        },
    )
}

/// Line separators, and marks that reverse the direction of what follows.
fn disturbs_layout(character: char) -> bool {
    matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn decode(text: &[u8], push: impl Fn(char, &mut String)) -> String {
    let mut out = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        chunk
            .valid()
            .chars()
            .for_each(|character| push(character, &mut out));
        chunk
            .invalid()
            .iter()
            .for_each(|&byte| push_byte(byte, &mut out));
    }
    out
}

fn push_byte(byte: u8, out: &mut String) {
    write!(out, "\\x{byte:02x}").expect("a String takes any text");
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &[u8] = b"<b>\n\x1b[2J\xff\xc3\xa9\xe2\x80\xae\"";

    #[test]
    fn hostile_names_stay_text_in_every_medium() {
        assert_eq!(terminal(HOSTILE), r#"<b>\n\x1b[2J\xffé\u{202e}""#);
        assert_eq!(unicode(HOSTILE), "<b>\n\x1b[2J\\xffé\u{202e}\"");
        assert_eq!(html(HOSTILE), r"&lt;b&gt;\n\x1b[2J\xffé\u{202e}&quot;");
        assert_eq!(csv(r#"=A1,"x""#), r#""'=A1,""x""""#);
    }
}
