//! Numbers as people read and type them.

use pcc_settings::Size;

/// `512 B`, `1.5 KiB`, `256 MiB`.
pub fn bytes(count: u64) -> String {
    let mut value = count as f64;
    let mut units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"].as_slice();
    while value >= 1023.5 {
        (value, units) = (value / 1024.0, &units[1..]);
    }
    let decimals = usize::from(count >= 1024 && value < 99.95);
    format!("{value:.decimals$} {}", units[0])
}

/// `1,234,567`.
pub fn count(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", count(thousands), number % 1000),
    }
}

/// `12.3%`. A ratio of nothing is a dash.
pub fn percent(part: u64, whole: u64) -> String {
    ratio(part, whole).map_or("-".into(), |ratio| format!("{:.1}%", 100.0 * ratio))
}

/// `None`, which is `null` in JSON, for a ratio of nothing.
pub fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// `4096`, `256M`, `1.5GiB` or `512mb`; every unit is a power of 1024.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    match Size::parse(text.as_bytes()) {
        Some(Size::Bytes(bytes)) => Ok(bytes),
        _ => Err("expected a size such as 64K, 256M or 1.5GiB".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_shown_short() {
        assert_eq!(
            [0, 1023, 1536, (1 << 20) - 1, 256 << 20, u64::MAX].map(bytes),
            ["0 B", "1023 B", "1.5 KiB", "1.0 MiB", "256 MiB", "16.0 EiB"]
        );
        assert_eq!([999, 1_002_003].map(count), ["999", "1,002,003"]);
        assert_eq!([percent(1, 8), percent(0, 0)], ["12.5%", "-"]);
    }
}
