//! `pcc explain` and `pcc profile`

use std::fs;

use pcc_shim_tests::{BLOCK, Probe, Sandbox, pattern, run};
use serde_json::Value;

use crate::{assert_fails, json, json_lines, pcc, shell};

const LOOP_BLOCKS: u64 = 512;
const DEBUG: &[&str] = &["-g", "-Wl,--build-id"];
const REBUILT: &[&str] = &["-g", "-Wl,--build-id=0x1234"];

fn install_job(sandbox: &Sandbox, flags: &[&str]) {
    let probe = Probe::build_with("call_sites.c", flags);
    // A copy by this process could be open in another test's child, and then not be run.
    run(&mut sandbox.outsider(&["cp", &probe.path, "job"])).success();
}

fn sandbox_with_job(flags: &[&str]) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M");
    sandbox.write("loop", &pattern(0, LOOP_BLOCKS * BLOCK));
    sandbox.write("scan", &pattern(0, 3 * 1280 * BLOCK));
    install_job(&sandbox, flags);
    sandbox
}

fn run_job(sandbox: &Sandbox) -> u64 {
    pcc(sandbox, "run ./job job").success();
    sandbox.take_reports().hits()
}

#[track_caller]
fn signature_of_class(sandbox: &Sandbox, class: &str) -> Value {
    let all = json(sandbox, "explain --json");
    let found = all.iter().find(|signature| signature["class"] == class);
    found
        .unwrap_or_else(|| panic!("none is {class}: {all:?}"))
        .clone()
}

#[test]
fn explain_names_functions_and_lines_after_the_program_has_gone() {
    let mut sandbox = sandbox_with_job(DEBUG);
    // What the published policy keeps follows from the classes alone.
    sandbox.set("PCC_GUARD", "off");
    let hits = run_job(&sandbox);
    let looping = signature_of_class(&sandbox, "looping");
    let [inner, outer] = [0, 1].map(|depth| &looping["stack"][depth]);
    assert_eq!(
        [&inner["function"], &outer["function"]],
        ["read_block", "reread_table"]
    );
    assert_eq!([&inner["inlined"], &outer["inlined"]], [true, false]);
    assert!(inner["file"].as_str().unwrap().ends_with("call_sites.c"));
    let source = include_str!("../../probes/call_sites.c").lines();
    let line = 1 + source.take_while(|line| !line.contains("pread(")).count();
    assert_eq!(inner["line"], line);
    assert_eq!(looping["hits"], hits);
    assert!(
        (1700..1900).contains(&looping["period"].as_u64().unwrap()),
        "{looping}"
    );
    assert_eq!(looping["resident_bytes"], LOOP_BLOCKS * BLOCK);
    let scan = signature_of_class(&sandbox, "sequential");
    assert_eq!(scan["stack"][1]["function"], "scan_new_data");
    let text = pcc(&sandbox, "explain --top 1 --depth 2").success().stdout;
    assert_eq!(text.lines().count(), 3, "{text}");
    assert!(text.contains("    scan_new_data at "), "{text}");
}

#[test]
fn a_stripped_or_rebuilt_program_is_shown_by_module_and_offset() {
    for (ran, now) in [(&["-s"][..], &["-s"][..]), (DEBUG, REBUILT)] {
        let sandbox = sandbox_with_job(ran);
        run_job(&sandbox);
        install_job(&sandbox, now);
        let text = pcc(&sandbox, "explain").success().stdout;
        assert!(
            text.contains("\n    job+0x") && !text.contains("reread_table"),
            "{text}"
        );
    }
}

#[test]
fn a_loaded_profile_gives_a_first_run_more_hits() {
    let sandbox = sandbox_with_job(DEBUG);
    let without = run_job(&sandbox);
    shell(
        &sandbox,
        "pcc profile save p && pcc drop && pcc profile load p",
    )
    .success();
    let with = run_job(&sandbox);
    assert!(
        with >= without + LOOP_BLOCKS / 2,
        "{with} against {without}"
    );
    let said = pcc(&sandbox, "profile load p").success().stdout;
    assert!(
        said.contains("ignored 2 that the cache already knows"),
        "{said}"
    );
}

#[test]
fn a_profile_passes_through_a_cache_unchanged_and_fits_other_block_sizes() {
    let sandbox = sandbox_with_job(DEBUG);
    run_job(&sandbox);
    let period = signature_of_class(&sandbox, "looping")["period"].as_u64();
    let script = "pcc profile save p >&2 && pcc drop >&2 && pcc profile load - <p >&2 &&
        pcc profile save - | cmp - p && tr -d '\\n' <p";
    json_lines(&shell(&sandbox, script).success().stdout);
    shell(&sandbox, "pcc drop && pcc profile load --block-size 8K p").success();
    let looping = signature_of_class(&sandbox, "looping");
    assert_eq!(looping["period"], period.unwrap().div_ceil(2));
    assert_eq!(looping["stack"][1]["function"], "reread_table");
}

#[test]
fn a_rebuilt_programs_entries_are_ignored() {
    let sandbox = sandbox_with_job(DEBUG);
    let without = run_job(&sandbox);
    install_job(&sandbox, REBUILT);
    shell(&sandbox, "pcc profile save p && pcc drop").success();
    let said = pcc(&sandbox, "profile load p").success().stdout;
    assert!(said.starts_with("loaded 0 signatures; ignored 2"), "{said}");
    assert!(json(&sandbox, "explain --json").is_empty());
    assert!(run_job(&sandbox) < without + LOOP_BLOCKS / 2);
}

#[test]
fn a_refused_load_or_save_changes_nothing() {
    let sandbox = Sandbox::new();
    let sound = include_str!("../../../src/cli/commands/caches/profile/version-1.json");
    let path = sandbox.folder().join("p");
    fs::write(&path, sound.replace("2300", "2301")).unwrap();
    assert_fails(
        pcc(&sandbox, "profile load p"),
        1,
        "p: the profile is damaged: its checksum",
    );
    assert_fails(pcc(&sandbox, "profile load /dev/zero"), 1, "over 16 MiB");
    assert!(sandbox.segments().is_empty());

    fs::write(&path, sound).unwrap();
    pcc(&sandbox, "warm --policy lru data").success();
    assert_fails(
        pcc(&sandbox, "profile save p"),
        1,
        "does not tell call sites apart",
    );
    assert_eq!(fs::read_to_string(path).unwrap(), sound);
}
