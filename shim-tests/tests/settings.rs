//! Settings take effect, and neither a bad one nor a bad segment stops the program.

use std::fs;
use std::os::unix::fs::FileExt;

use pcc_shim_tests::{BLOCK, PASS, Probe, Sandbox, pattern, resident_pages, run, text_of};

fn read_once() -> Vec<String> {
    Probe::build("tools").scenario("read_once")
}

fn read_twice() -> Vec<String> {
    Probe::build("tools").scenario("read_twice")
}

#[test]
fn a_bad_value_gives_one_line_and_an_uncached_run() {
    let long = "x".repeat(5000);
    for (name, value) in [
        ("PCC_SIZE", "lots"),
        ("PCC_SIZE", "-1"),
        ("PCC_SIZE", "150%"),
        ("PCC_SIZE", "99999999999999999999999G"),
        ("PCC_SIZE", "1\n2\x1b[2J"),
        ("PCC_CACHE", "../elsewhere"),
        ("PCC_CACHE", &long),
        ("PCC_DIR", &long),
        ("PCC_SCOPE", "machine"),
        ("PCC_POLICY", "best"),
        ("PCC_BLOCK_SIZE", "5000"),
        ("PCC_BLOCK_SIZE", "2K"),
        ("PCC_BLOCK_SIZE", "2M"),
        ("PCC_COHERENCE", "loose"),
        ("PCC_REPORT_FORMAT", "xml"),
    ] {
        let mut sandbox = Sandbox::new();
        sandbox.set(name, value);
        let reports = sandbox.compare_with_warning(&read_twice(), name);
        assert_eq!(reports.hits(), 0, "{name}={value}");
        assert!(sandbox.segments().is_empty(), "{name}={value}");
    }
}

#[test]
fn with_no_size_a_cold_file_goes_past_the_page_cache_and_the_next_process_hits_it() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let first = sandbox.compare(&read_once());
    let counts = ["disk_bytes", "kernel_bytes", "buffered"].map(|field| first.total(field));
    assert_eq!(counts, [PASS * BLOCK, 0, 0], "{first}");
    let second = sandbox.compare(&read_once());
    assert_eq!((second.hits(), second.total("misses")), (PASS, 0));
    assert_eq!(resident_pages(&sandbox.folder().join("data")), 0);
}

#[test]
fn with_no_size_a_file_that_the_kernel_holds_is_not_copied() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    fs::read(sandbox.folder().join("data")).unwrap();
    let reports = sandbox.compare(&read_twice());
    assert_eq!(reports.total("bypassed/resident"), 2 * PASS, "{reports}");
    assert_eq!(sandbox.statistic("resident_bytes"), 0);
}

#[test]
fn a_size_of_zero_leaves_every_read_to_the_kernel_and_still_counts_it() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "0");
    let reports = sandbox.compare(&read_twice());
    let counts = ["reads", "bypassed/resident", "hits", "misses"].map(|it| reports.total(it));
    assert_eq!(counts, [2 * PASS, 2 * PASS, 0, 0], "{reports}");
    assert!(reports.total("job_disk_bytes") >= PASS * BLOCK, "{reports}");
    assert_eq!(resident_pages(&sandbox.folder().join("data")), PASS);
    for field in ["size", "capacity_bytes", "resident_bytes"] {
        assert_eq!(sandbox.statistic(field), 0, "{field}");
    }
}

#[test]
fn a_segment_is_no_larger_than_the_size_in_any_spelling() {
    let mut sandbox = Sandbox::new();
    for (size, bytes) in [
        ("8M", 8 << 20),
        ("12mb", 12 << 20),
        ("0.015625GiB", 16 << 20),
    ] {
        sandbox.set("PCC_SIZE", size);
        sandbox.compare(&read_twice()).assert_hits(PASS);
        let length = sandbox.segment().metadata().unwrap().len();
        assert!(
            (bytes * 9 / 10..=bytes).contains(&length),
            "{size}: {length}"
        );
        fs::remove_file(sandbox.segment()).unwrap();
    }
}

#[test]
fn memory_is_taken_only_as_the_cache_fills() {
    use std::os::unix::fs::MetadataExt;
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "256M");
    sandbox.compare(&read_twice()).assert_hits(PASS);
    let taken = sandbox.segment().metadata().unwrap().blocks() * 512;
    assert!(taken < 16 << 20, "{taken}");
}

#[test]
fn every_block_size_gives_the_same_bytes() {
    let scenario = Probe::build("arguments").scenario("any_offset_length_and_alignment_works");
    for size in ["8K", "64K", "1M"] {
        let mut sandbox = Sandbox::new();
        sandbox.set("PCC_BLOCK_SIZE", size).set("PCC_SIZE", "64M");
        sandbox.compare(&scenario);
        let reports = sandbox.compare(&read_twice());
        assert_eq!(reports.hit_ratio(), 1.0, "{size}: {reports}");
    }
}

#[test]
fn every_policy_serves_a_file_larger_than_the_cache() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M");
    sandbox.write("large", &pattern(2, 1200 * BLOCK));
    let scenario = Probe::build("tools").scenario_with("show_files_twice", &["data", "large"]);
    for policy in ["pcc", "ubm", "dear", "hybrid", "gain", "lru"] {
        sandbox.set("PCC_POLICY", policy).set("PCC_CACHE", policy);
        sandbox.compare(&scenario).assert_hits(PASS);
    }
}

#[test]
fn processes_share_a_cache_by_its_name() {
    let mut sandbox = Sandbox::new();
    let hits = ["one", "two", "one"].map(|name| {
        sandbox.set("PCC_CACHE", name);
        sandbox.compare(&read_once()).hits()
    });
    assert_eq!(hits, [0, 0, PASS]);
    assert_eq!(sandbox.segments().len(), 2);
}

#[test]
fn a_cache_of_process_scope_ends_with_its_process() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SCOPE", "process");
    for _ in 0..2 {
        assert_eq!(sandbox.compare(&read_twice()).hits(), PASS);
        assert!(sandbox.segments().is_empty());
    }
}

#[test]
fn a_later_process_is_told_that_the_first_fixed_the_cache() {
    let mut sandbox = Sandbox::new();
    sandbox.compare(&read_once());
    for (name, value, first) in [
        ("PCC_SIZE", "32M", "16M"),
        ("PCC_POLICY", "lru", "pcc"),
        ("PCC_BLOCK_SIZE", "64K", "4K"),
    ] {
        sandbox.set(name, value);
        let reports = sandbox.compare_with_warning(&read_once(), name);
        reports.assert_hits(PASS);
        sandbox.set(name, first);
    }
}

#[test]
fn pcc_disable_sends_every_call_to_libc() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_DISABLE", "1");
    assert!(sandbox.compare(&read_twice()).0.is_empty());
    assert!(sandbox.segments().is_empty());
    sandbox.set("PCC_DISABLE", "0");
    sandbox.compare(&read_twice()).assert_hits(PASS);
}

#[test]
fn include_and_exclude_choose_the_files() {
    let scenario = Probe::build("tools").scenario_with("show_files_twice", &["data", "other"]);
    for (include, exclude, files) in [
        ("*/data", "*.none", 1),
        ("*.none:*/d?ta:*/oth*", "*.none", 2),
        ("*/with/*", "*.none:*/other", 1),
        ("*.none", "*/other", 0),
    ] {
        let mut sandbox = Sandbox::new();
        sandbox.set("PCC_INCLUDE", include);
        sandbox.set("PCC_EXCLUDE", exclude);
        let hits = sandbox.compare(&scenario).hits();
        assert_eq!(hits, files * PASS, "{include} but not {exclude}");
    }
}

#[test]
fn a_missing_segment_folder_gives_one_line_and_an_uncached_run() {
    let mut sandbox = Sandbox::new();
    for folder in ["missing", "data"] {
        let path = text_of(&sandbox.folder().join(folder));
        sandbox.set("PCC_DIR", &path);
        assert_eq!(sandbox.compare_with_warning(&read_twice(), &path).hits(), 0);
    }
}

#[test]
fn a_segment_of_another_layout_is_left_as_it_is() {
    let sandbox = Sandbox::new();
    sandbox.compare(&read_once());
    let segment = sandbox.segment();
    let file = fs::File::options().write(true).open(&segment).unwrap();
    file.write_all_at(&pattern(3, BLOCK), 0).unwrap();
    let before = fs::read(&segment).unwrap();
    assert_eq!(
        sandbox.compare_with_warning(&read_twice(), "layout").hits(),
        0
    );
    assert!(fs::read(&segment).unwrap() == before);
}

#[test]
fn a_truncated_segment_gives_one_line_and_an_uncached_run() {
    let sandbox = Sandbox::new();
    sandbox.compare(&read_once());
    let segment = sandbox.segment();
    for length in [1 << 20, 100] {
        let file = fs::File::options().write(true).open(&segment).unwrap();
        file.set_len(length).unwrap();
        let reports = sandbox.compare_with_warning(&read_twice(), &text_of(&segment));
        assert_eq!(reports.hits(), 0);
    }
}

#[test]
fn a_folder_or_pipe_in_the_segments_place_gives_one_line_and_an_uncached_run() {
    for make in ["mkdir", "mkfifo"] {
        let sandbox = Sandbox::new();
        sandbox.compare(&read_once());
        let segment = text_of(&sandbox.segment());
        fs::remove_file(&segment).unwrap();
        run(&mut sandbox.plain(&[make, "-m", "600", &segment])).success();
        assert_eq!(
            sandbox.compare_with_warning(&read_twice(), &segment).hits(),
            0
        );
    }
}
