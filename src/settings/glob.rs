//! The patterns of `PCC_INCLUDE` and `PCC_EXCLUDE`. The glob crates allocate, and so may `fnmatch`.

/// Whether an absolute path matches one of the patterns, which are separated by `:`.
///
/// `*` matches any bytes, `/` included; `?` matches one byte, and `[a-z]` or `[!a-z]` one of a set.
/// A pattern that does not start with `/` may match from any folder down, and one that matches a
/// folder matches all that is in it.
pub fn matches_any(patterns: &[u8], path: &[u8]) -> bool {
    patterns
        .split(|&byte| byte == b':')
        .filter(|pattern| !pattern.is_empty())
        .any(|pattern| {
            let pattern = pattern.strip_suffix(b"/").unwrap_or(pattern);
            let is_relative = pattern.first().is_some_and(|&first| first != b'/');
            let mut after_slashes = (1..path.len()).filter(|&start| path[start - 1] == b'/');
            matches(pattern, path)
                || is_relative && after_slashes.any(|start| matches(pattern, &path[start..]))
        })
}

fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the latest star ever needs to take more, which keeps this quadratic at worst.
    let mut latest_star = None;
    loop {
        match (pattern, text) {
            ([], [] | [b'/', ..]) => return true,
            ([b'*', rest @ ..], _) => {
                latest_star = Some((rest, text));
                pattern = rest;
                continue;
            }
            (_, [byte, remaining @ ..]) => {
                if let Some(rest) = match_byte(pattern, *byte) {
                    (pattern, text) = (rest, remaining);
                    continue;
                }
            }
            _ => {}
        }
        let Some((rest, [_, remaining @ ..])) = latest_star else {
            return false;
        };
        latest_star = Some((rest, remaining));
        (pattern, text) = (rest, remaining);
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', set @ ..] if set.contains(&b']') => {
            let (negated, mut set) = match set {
                [b'!' | b'^', set @ ..] => (true, set),
                _ => (false, set),
            };
            let mut found = false;
            loop {
                (found, set) = match set {
                    [b']', rest @ ..] => return (found != negated).then_some(rest),
                    [low, b'-', high, rest @ ..] if *high != b']' => {
                        (found || (*low..=*high).contains(&byte), rest)
                    }
                    [member, rest @ ..] => (found || *member == byte, rest),
                    [] => return None,
                };
            }
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

#[cfg(test)]
mod tests {
    use super::matches_any;

    const PATH: &[u8] = b"/srv/data/db1/main.db";

    #[test]
    fn names_folders_and_wildcards_match() {
        for pattern in [
            "*.db",
            "main.db",
            "/srv/*",
            "/srv/**/*.db",
            "/srv/data",
            "/srv/data/",
            "/",
            "db[0-9]",
            "x:db?/m*",
        ] {
            assert!(matches_any(pattern.as_bytes(), PATH), "{pattern}");
        }
    }

    #[test]
    fn part_of_a_name_does_not_match() {
        for pattern in [
            "", ":", "*.d", "ain.db", "/data", "/srv/dat", "db[!0-9]", "db[", "main\\*",
        ] {
            assert!(!matches_any(pattern.as_bytes(), PATH), "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches_any(
            &b"*a".repeat(500),
            &[b"a".repeat(2000), b"b".to_vec()].concat()
        ));
    }
}
