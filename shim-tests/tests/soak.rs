//! Readers and writers live through random kills, stops and continues. `make soak` runs it longer.

use std::time::Duration;

use pcc_shim_tests::{Cgroup, Probe, Sandbox, announce, evict, library, pattern, run, start};

fn soak(coherence: &str, command: Option<&str>) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox
        .set("PCC_COHERENCE", coherence)
        .set("PCC_SIZE", "4M");
    soak_in(&sandbox, coherence, command, None);
    sandbox
}

fn soak_in(sandbox: &Sandbox, title: &str, command: Option<&str>, cgroup: Option<&Cgroup>) {
    let events = std::env::var("SOAK_EVENTS").unwrap_or("100".into());
    let pcc = sandbox.pcc(&[]);
    let library = library();
    let arguments = [&[library.as_str(), &events], command.as_slice()].concat();
    let scenario = Probe::build("soak").scenario_with("soak", &arguments);
    let mut driver = sandbox.outsider(&cgroup.map_or(scenario.clone(), |it| it.around(&scenario)));
    let running = start(driver.env("pcc", pcc.get_program()));
    let patience = Duration::from_secs(60 + events.parse::<u64>().unwrap());
    let outcome = running.finish_within(patience).success();
    assert_eq!(outcome.stderr, "");
    sandbox.assert_sound();
    let reports = sandbox.take_reports();
    let (summary, hits) = (outcome.stdout.trim(), sandbox.statistic("hits"));
    // Under thrash a segment of no chosen size is given back, before the last workers start.
    match cgroup {
        Some(_) => assert!(hits > 0),
        None => reports.assert_hits(1),
    }
    let removals = command.map_or("", |_| " with removals");
    announce(&format!(
        "{title}{removals}: {events} events, {summary}, {hits} hits in the last segment"
    ));
}

/// Those that hold a block, and the free ones: read-ahead that a process gives up leaves a few.
fn usable_slots(sandbox: &Sandbox) -> u64 {
    let line = run(&mut sandbox.pcc(&["check"])).success().stdout;
    let count = |unit: &str| -> u64 {
        let before = line.split_once(unit).expect(&line).0;
        before
            .rsplit(' ')
            .next()
            .unwrap()
            .replace(',', "")
            .parse()
            .unwrap()
    };
    assert_eq!(count(" being filled"), 0, "{line}");
    count(" blocks of") + count(" read ahead") + count(" free")
}

fn the_cache_survives_signals(coherence: &str) {
    let mut sandbox = soak(coherence, None);
    assert!(sandbox.statistic("hits") > 1000);
    sandbox.write("loop", &pattern(0, 6 << 20));
    let [(used, used_slots), (new, new_slots)] = ["default", "new"].map(|cache| {
        sandbox.set("PCC_CACHE", cache);
        let ratios = [(); 5].map(|()| {
            run(&mut sandbox.preloaded(&Probe::build("soak").scenario("loop"))).success();
            sandbox.take_reports().hit_ratio()
        });
        (ratios, usable_slots(&sandbox))
    });
    announce(&format!(
        "{coherence}: a loop's hit ratios, six passes at a time, are then {used:.3?} from \
         {used_slots} slots; on a new cache {new:.3?} from {new_slots}"
    ));
    assert!(used_slots >= new_slots, "slots were lost");
    // The policy takes some passes to give the workers' blocks up, and dips now and then on any cache.
    let [used, new] = [used, new].map(|ratios| ratios.into_iter().fold(0.0, f64::max));
    assert!(new > 0.5 && used > new - 0.01);
}

#[test]
fn kills_and_stops_do_no_harm_to_either_tier_or_to_mapped_files_under_a_limit() {
    let mut sandbox = Sandbox::new();
    sandbox
        .write("large", &pattern(0, 32 << 20))
        .write("mapped", &pattern(1, 32 << 20));
    for (size, coherence) in [(None, "strict"), (Some("8M"), "open")] {
        let Some(cgroup) = Cgroup::with_limit(48 << 20) else {
            return;
        };
        let _ = std::fs::remove_file(sandbox.folder().join("board"));
        evict(&sandbox.folder());
        sandbox
            .set("PCC_CACHE", coherence)
            .set("PCC_COHERENCE", coherence);
        match size {
            Some(size) => sandbox.set("PCC_SIZE", size),
            None => sandbox.unset("PCC_SIZE"),
        };
        // A worker that cannot use the segment might be the first to read it, and leave it warm.
        run(&mut sandbox.preloaded(&cgroup.around(&["cksum".into(), "data".into()]))).success();
        let title = format!("{coherence}, size {}, limit 48M", size.unwrap_or("not set"));
        soak_in(&sandbox, &title, None, Some(&cgroup));
        let dropped = sandbox.statistic("dropped_bytes");
        announce(&format!("{title}: {} MiB dropped", dropped >> 20));
        assert!(dropped > 0);
    }
}

/// Removes the cache in turns with `pcc drop` and by hand.
const REMOVAL: &str = r#"if rm turn 2>/dev/null; then rm -f "$PCC_DIR"/pcc-*;
    else touch turn; "$pcc" drop >/dev/null; fi"#;

#[test]
fn kills_and_stops_do_no_harm_in_strict_mode() {
    the_cache_survives_signals("strict");
}

#[test]
fn kills_and_stops_do_no_harm_in_open_mode() {
    the_cache_survives_signals("open");
}

#[test]
fn removing_the_cache_under_its_users_does_no_harm_in_strict_mode() {
    soak("strict", Some(REMOVAL));
}

#[test]
fn removing_the_cache_under_its_users_does_no_harm_in_open_mode() {
    soak("open", Some(REMOVAL));
}
