//! `pcc advise` on real jobs

use std::fs;

use pcc_shim_tests::{BLOCK, Cgroup, Probe, Reports, Sandbox, pattern, run, text_of};

use crate::{json, pcc, shell};

const MIB: u64 = 1 << 20;

#[test]
fn the_offered_command_runs_under_the_same_limit_and_saves_what_was_promised() {
    let Some(cgroup) = Cgroup::with_limit(48 * MIB) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    sandbox.write("loop", &pattern(2, 64 * MIB));
    let program = std::path::PathBuf::from(sandbox.pcc(&[]).get_program());
    let limited = |line: &str| {
        let script = format!("PATH={}:$PATH; {line}", text_of(program.parent().unwrap()));
        let words = cgroup.around(&["sh".into(), "-c".into(), script]);
        run(&mut sandbox.outsider(&words)).success().stdout
    };
    // It takes two thirds of the limit once it has read.
    let job = "sh -c 'cksum loop loop loop loop loop loop >/dev/null && \
               dd if=/dev/zero of=/dev/null bs=32M count=1 && echo done'";
    let advice = limited(&format!("pcc advise -- {job}"));
    let line_after = |start| {
        let line = advice.lines().find_map(|line| line.strip_prefix(start));
        line.unwrap_or_else(|| panic!("no {start:?} in {advice}"))
    };
    assert!(!advice.contains("past pcc"), "{advice}");
    assert_eq!(limited(line_after("Try: ")), "done\n");

    let promise = line_after("Yes: pcc would save about ").split([' ', '(', '%']);
    let figures: Vec<f64> = promise.filter_map(|word| word.parse().ok()).collect();
    let (promised, range) = (figures[0], figures[1]..=figures[2]);
    // In a new cgroup: after earlier runs the kernel now and then keeps part of a loop.
    let flags = " -n1 --json --memory 48M --";
    let compare = line_after("To measure it: ").replacen(" --", flags, 1);
    let outcome = Reports::parse(&shell(&sandbox, &compare).success().stdout)
        .0
        .remove(0);
    let saved = 100.0 * (1.0 - outcome["disk_ratio"].as_f64().unwrap());
    assert!(
        range.contains(&saved) || (saved - promised).abs() <= 10.0,
        "{advice}{outcome}"
    );
}

#[test]
fn what_the_job_holds_while_it_reads_is_no_room() {
    let mut sandbox = Sandbox::new();
    sandbox.write("loop", &pattern(2, 32 * MIB));
    let advise = |limit, block_size| {
        let job = format!(
            "for pass in $(seq 12); do dd if=loop bs=64K; done | \
             dd of=/dev/null bs={block_size} iflag=fullblock"
        );
        let words = [
            "advise", "--json", "--memory", limit, "--", "sh", "-c", &job,
        ];
        Reports::parse(&run(&mut sandbox.pcc(&words)).success().stdout)
            .0
            .remove(0)
    };
    let (lean, stout) = (advise("44M", "64K"), advise("44M", "24M"));
    let held = |advice: &serde_json::Value| advice["held_bytes"].as_u64().unwrap() / MIB;
    assert!(
        held(&lean) < 8 && (24..32).contains(&held(&stout)),
        "{lean} {stout}"
    );
    assert_eq!(
        [&lean["verdict_here"], &stout["verdict_here"]],
        ["no", "yes"]
    );
    assert_eq!(advise("20M", "24M")["verdict_here"], "no");
}

#[test]
fn the_page_tells_call_sites_apart_and_classes_them_as_explain_does() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M").set("PCC_SPILL", "off");
    sandbox.write("loop", &pattern(0, 512 * BLOCK));
    sandbox.write("scan", &pattern(0, 3 * 1280 * BLOCK));
    let probe = Probe::build_with("call_sites.c", &["-g", "-Wl,--build-id"]).path;
    pcc(&sandbox, &format!("run {probe} job")).success();
    pcc(
        &sandbox,
        &format!("advise --size 4M --html page -- {probe} job"),
    )
    .success();
    let page = fs::read_to_string(sandbox.folder().join("page")).unwrap();
    let sites = json(&sandbox, "explain --json --top 2");
    assert_ne!(sites[0]["class"], sites[1]["class"]);
    let outlines = [&sites[0], &sites[1]].map(|site| {
        let [signature, class] = ["signature", "class"].map(|it| site[it].as_str().unwrap());
        let row = page.lines().find(|row| row.contains(signature)).unwrap();
        assert!(row.contains(&format!("</i>{class}<")), "{site} {row}");
        row.split("summary>").nth(1).unwrap()
    });
    assert_ne!(outlines[0], outlines[1]);
}
