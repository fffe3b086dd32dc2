//! Settings as people type them.

use pcc_shim_tests::{PASS, Sandbox};

use crate::{assert_fails, json_lines, pcc, shell};

#[test]
fn a_report_to_stdout_comes_once_after_the_job_and_never_from_the_library() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_REPORT", "stdout");
    let script = "(pcc run sh -c 'sha256sum data data | wc -l'; echo end) >out; cat out; rm out";
    let text = shell(&sandbox, script).success().stdout;
    let ["2", report, "end"] = text.lines().collect::<Vec<_>>()[..] else {
        panic!("{text}");
    };
    assert_eq!(json_lines(report)[0]["hits"], PASS);
    sandbox.compare_with_warning(&["sha256sum", "data"], "PCC_REPORT=stdout");
    assert_eq!(sandbox.folder().read_dir().unwrap().count(), 2);
}

#[test]
fn a_word_creates_no_file_and_a_path_does() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_TRACE", "0").set("PCC_REPORT", "None");
    sandbox.compare(&["sha256sum", "data"]);
    assert_eq!(pcc(&sandbox, "run sha256sum data").success().stderr, "");
    assert_eq!(sandbox.folder().read_dir().unwrap().count(), 2);
    assert_fails(pcc(&sandbox, "run --trace on true"), 2, "PCC_TRACE=on");
    pcc(&sandbox, "run --report ./none sha256sum data").success();
    assert!(sandbox.folder().join("none").exists());
}

#[test]
fn a_misspelt_variable_is_named_with_the_nearest_real_one() {
    let mut sandbox = Sandbox::new();
    let pairs = [
        ("PCC_SZIE", "PCC_SIZE"),
        ("PCC_CACHE_SIZE", "PCC_SIZE"),
        ("PCC_BLOCKSIZE", "PCC_BLOCK_SIZE"),
        ("PCC_DISABLED", "PCC_DISABLE"),
        ("pcc_policy", "PCC_POLICY"),
    ];
    for (typed, _) in pairs {
        sandbox.set(typed, "1");
    }
    sandbox.set("PCC_EMBED", "0");
    let warnings = pcc(&sandbox, "run true").success().stderr;
    assert_eq!(warnings.lines().count(), pairs.len(), "{warnings}");
    for text in [warnings, pcc(&sandbox, "doctor").success().stdout] {
        for (typed, real) in pairs {
            let line = text.lines().find(|line| line.contains(typed));
            assert!(line.is_some_and(|line| line.ends_with(real)), "{text}");
        }
    }
}
