//! The words that people type for a choice.

/// Case does not matter, nor does the space or CR that an environment file leaves.
pub(crate) fn one_of<T: Copy>(value: &[u8], choices: &[(&str, T)]) -> Option<T> {
    let word = value.trim_ascii();
    let chosen = (choices.iter()).find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word));
    chosen.map(|&(_, choice)| choice)
}

fn is_among(value: &[u8], words: &[&str]) -> bool {
    (words.iter()).any(|&word| one_of(value, &[(word, ())]).is_some())
}

fn either(value: &[u8], on: &[&str], off: &[&str]) -> Option<bool> {
    let is_on = is_among(value, on);
    (is_on || is_among(value, off)).then_some(is_on)
}

/// On or off, without the words that `PCC_DISABLE=disabled` would turn on their head.
pub(crate) fn truth(value: &[u8]) -> Option<bool> {
    let off = ["0", "off", "no", "n", "false", "none"];
    either(value, &["1", "on", "yes", "y", "true"], &off)
}

pub(crate) fn switch(value: &[u8]) -> Option<bool> {
    truth(value).or_else(|| either(value, &["enable", "enabled"], &["disable", "disabled"]))
}

pub fn means_stdout(value: &[u8]) -> bool {
    is_among(value, &["stdout", "-"])
}
