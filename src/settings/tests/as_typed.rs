//! Settings as people type them.

use pcc_settings::{ReportTo, Settings, Size};

fn with<'a>(variable: &str, value: &'a str) -> Result<Settings<'a>, String> {
    Settings::parse(|setting| (setting.variable == variable).then_some(value.as_bytes()))
        .map_err(|bad| bad.to_string())
}

#[test]
fn a_word_for_off_never_names_a_file() {
    for word in ["0", "OFF", "No", "n", "False", "none", "disabled", "off\r"] {
        assert_eq!(with("PCC_TRACE", word).unwrap().trace, None, "{word}");
        assert_eq!(with("PCC_REPORT", word).unwrap().report, ReportTo::Off);
        assert!(!with("PCC_DIRECT", word).unwrap().direct, "{word}");
    }
}

#[test]
fn a_word_for_on_reports_to_stderr_and_is_no_trace() {
    for word in ["1", "On", "YES", "y", "true", "enabled", "STDERR"] {
        assert_eq!(with("PCC_REPORT", word).unwrap().report, ReportTo::Stderr);
        let error = with("PCC_TRACE", word).unwrap_err();
        assert_eq!(error, format!("PCC_TRACE={word}: expected a file, or off"));
    }
}

#[test]
fn the_library_refuses_standard_output() {
    for word in ["stdout", "StdOut", "-"] {
        assert!(with("PCC_REPORT", word).unwrap_err().contains("pcc run"));
        assert!(with("PCC_TRACE", word).is_err());
    }
}

#[test]
fn a_path_to_such_a_word_names_a_file() {
    for path in ["./none", "./stdout", "/0", "on.trace"] {
        let file = path.as_bytes();
        assert_eq!(with("PCC_TRACE", path).unwrap().trace, Some(file));
        assert_eq!(
            with("PCC_REPORT", path).unwrap().report,
            ReportTo::File(file)
        );
    }
}

#[test]
fn disabling_takes_no_word_that_could_mean_either() {
    assert!(with("PCC_DISABLE", "Yes").unwrap().disable);
    assert!(with("PCC_DISABLE", "disabled").is_err());
}

#[test]
fn a_size_may_be_written_as_kubernetes_does() {
    assert_eq!(Size::parse(b"512Mi"), Some(Size::Bytes(512 << 20)));
    assert_eq!(Size::parse(b"1.5gi"), Some(Size::Bytes(3 << 29)));
    assert_eq!(Size::parse(b"512i"), None);
}
