//! `pcc list`, `warm`, `evict`, `drop` and `check`

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use pcc_cache::Cache;
use pcc_settings::Settings;
use pcc_shim_tests::{BLOCK, PASS, Sandbox, pattern};

use crate::{assert_fails, json, pcc, shell};

fn hits_of(sandbox: &Sandbox, file: &str) -> u64 {
    sandbox.compare(&["sha256sum", file]).hits()
}

#[test]
fn a_warmed_file_hits_from_the_first_read_even_if_it_was_just_written() {
    let sandbox = Sandbox::new();
    let script = "mkdir -p new/deep; cp data new/deep/a; ln new/deep/a new/same; cp other new/b
        mkfifo new/pipe; pcc warm new";
    let said = shell(&sandbox, script).success().stdout;
    assert_eq!(said, "512 KiB of 512 KiB in 2 files is resident (100.0%)\n");
    pcc(&sandbox, "run sha256sum new/deep/a new/b").success();
    assert_eq!(sandbox.take_reports().hits(), 2 * PASS);
}

#[test]
fn warming_says_what_did_not_fit_and_what_was_left_out() {
    let mut sandbox = Sandbox::new();
    sandbox.write("large", &pattern(2, 2048 * BLOCK));
    let outcome = pcc(&sandbox, "warm --size 4M missing large /dev/null");
    assert!(outcome.stdout.contains("of 8.0 MiB in 1 file"), "{outcome}");
    assert!(outcome.stdout.contains("room for 3.9 MiB"), "{outcome}");
    assert!(outcome.stderr.contains("/dev/null: not a regular file"));
    assert_fails(outcome, 1, "missing: No such file");
}

#[test]
fn evicting_takes_out_only_the_named_file() {
    let sandbox = Sandbox::new();
    pcc(&sandbox, "warm data other").success();
    let said = pcc(&sandbox, "evict data").success().stdout;
    assert_eq!(said, "evicted 256 KiB of 1 file\n");
    assert_eq!(
        [hits_of(&sandbox, "data"), hits_of(&sandbox, "other")],
        [0, PASS]
    );
    pcc(&sandbox, "check").success();
}

#[test]
fn caches_are_listed_and_dropped_by_name_with_those_of_other_builds() {
    let mut sandbox = Sandbox::new();
    shell(
        &sandbox,
        "for name in a b c; do pcc warm --cache $name data; done",
    )
    .success();
    let user = rustix::process::geteuid().as_raw();
    for name in [&format!("pcc-{user}-a.v0"), "unrelated"] {
        fs::write(sandbox.segment_folder().join(name), "x").unwrap();
    }
    sandbox.set("PCC_SIZE", "a bad value is not in the way");
    let listed = json(&sandbox, "list --json");
    assert_eq!(listed.len(), 4);
    assert_eq!(listed[0]["problem"], "made by another build of pcc");
    assert_eq!(listed[1]["resident_bytes"], PASS * BLOCK);

    pcc(&sandbox, "drop a nothing").success();
    let left = json(&sandbox, "list --json");
    assert_eq!(
        left.iter().map(|it| &it["cache"]).collect::<Vec<_>>(),
        ["b", "c"]
    );
    pcc(&sandbox, "drop --all").success();
    assert!(sandbox.segment().ends_with("unrelated"));
}

#[test]
fn check_names_the_broken_invariant_and_leaves_the_evidence() {
    let sandbox = Sandbox::new();
    pcc(&sandbox, "warm data").success();
    let said = pcc(&sandbox, "check").success().stdout;
    assert!(said.contains("sound: 64 blocks of 1 file"), "{said}");
    // The file table is the one place that holds the inode's number.
    let inode = &json(&sandbox, "stats --json --files")[0]["files"][0]["inode"];
    let inode = inode.as_u64().unwrap();
    let bytes = fs::read(sandbox.segment()).unwrap();
    let mut words = bytes.chunks(8);
    let at = words.position(|word| word == inode.to_le_bytes()).unwrap();
    let segment = fs::File::options().write(true).open(sandbox.segment());
    let wrong = (inode + 1).to_le_bytes();
    segment
        .unwrap()
        .write_all_at(&wrong, at as u64 * 8)
        .unwrap();
    for _ in 0..2 {
        assert_fails(pcc(&sandbox, "check"), 1, "a file is not in the table");
    }
}

#[test]
fn a_lock_that_cannot_be_had_is_named_and_keeps_nobody_from_looking_or_dropping() {
    let sandbox = Sandbox::new();
    pcc(&sandbox, "warm data").success();
    let folder = sandbox.segment_folder();
    let settings = Settings {
        dir: folder.as_os_str().as_bytes(),
        ..Settings::default()
    };
    let cache = Cache::open(&settings).unwrap();
    let _held = cache.lock().unwrap();
    assert_fails(pcc(&sandbox, "check"), 1, "cannot get the cache's lock");
    assert_eq!(json(&sandbox, "stats --json")[0]["misses"], PASS);
    pcc(&sandbox, "drop").success();
    assert!(sandbox.segments().is_empty());
}
