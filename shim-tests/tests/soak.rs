//! Readers and writers live through random kills, stops and continues. `make soak` runs it longer.

use std::time::Duration;

use pcc_shim_tests::{Probe, Sandbox, announce, library, pattern, run, start};

fn soak(coherence: &str, command: Option<&str>) -> Sandbox {
    let events = std::env::var("SOAK_EVENTS").unwrap_or("100".into());
    let mut sandbox = Sandbox::new();
    sandbox
        .set("PCC_COHERENCE", coherence)
        .set("PCC_SIZE", "4M");
    let pcc = sandbox.pcc(&[]);
    let library = library();
    let arguments = [&[library.as_str(), &events], command.as_slice()].concat();
    let mut driver = sandbox.outsider(&Probe::build("soak").scenario_with("soak", &arguments));
    let running = start(driver.env("pcc", pcc.get_program()));
    let patience = Duration::from_secs(60 + events.parse::<u64>().unwrap());
    let outcome = running.finish_within(patience).success();
    assert_eq!(outcome.stderr, "");
    sandbox.assert_sound();
    sandbox.take_reports().assert_hits(1);
    let (summary, hits) = (outcome.stdout.trim(), sandbox.statistic("hits"));
    let removals = command.map_or("", |_| " with removals");
    announce(&format!(
        "{coherence}{removals}: {events} events, {summary}, {hits} hits in the last segment"
    ));
    sandbox
}

fn the_cache_survives_signals(coherence: &str) {
    let mut sandbox = soak(coherence, None);
    assert!(sandbox.statistic("hits") > 1000);
    sandbox.write("loop", &pattern(0, 6 << 20));
    let [(used, used_bytes), (new, new_bytes)] = ["default", "new"].map(|cache| {
        sandbox.set("PCC_CACHE", cache);
        let ratios = [(); 5].map(|()| {
            run(&mut sandbox.preloaded(&Probe::build("soak").scenario("loop"))).success();
            sandbox.take_reports().hit_ratio()
        });
        (ratios, sandbox.statistic("resident_bytes"))
    });
    announce(&format!(
        "{coherence}: a loop's hit ratios, six passes at a time, are then {used:.3?} from \
         {used_bytes} bytes; on a new cache {new:.3?} from {new_bytes}"
    ));
    assert!(used_bytes >= new_bytes, "slots were lost");
    // The policy takes some passes to give the workers' blocks up, and dips now and then on any cache.
    let [used, new] = [used, new].map(|ratios| ratios.into_iter().fold(0.0, f64::max));
    assert!(new > 0.5 && used > new - 0.01);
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
