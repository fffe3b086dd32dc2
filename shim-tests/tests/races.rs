//! A fill that races with a write or a store installs no old data, however it gets its bytes.

use pcc_shim_tests::{BLOCK, Probe, Sandbox, run, side_by_side, skip};

const LENGTH: u64 = 2 << 20;

/// A way of filling: its name in `races.c`, its setting, and the count that shows it was taken.
type Way = (&'static str, Option<[&'static str; 2]>, &'static str);

const WAYS: [Way; 7] = [
    ("direct", None, "/disk_bytes"),
    ("read-ahead", None, "/disk_bytes"),
    ("buffered", Some(["PCC_DIRECT", "off"]), "/buffered/setting"),
    ("threads", None, "/buffered/threads"),
    ("locked", None, "/buffered/locked"),
    ("kernel", None, "/kernel_bytes"),
    ("basic", Some(["PCC_SYSCALLS", "basic"]), "/disk_bytes"),
];

fn race(scenario: &str, (way, setting, proof): Way, coherence: &str, writer: &str) {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_COHERENCE", coherence);
    if let Some([name, value]) = setting {
        sandbox.set(name, value);
    }
    std::fs::write(sandbox.folder().join("raced"), vec![0; LENGTH as usize]).unwrap();
    let arguments = Probe::build("races").scenario_with(scenario, &[way, writer]);
    let must_not_wait = can_try_the_lock(&sandbox, way);
    sandbox.set("PATIENCE_MS", if must_not_wait { "20000" } else { "200" });
    let outcome = run(&mut sandbox.preloaded(&arguments));
    let case = format!("{way}, {coherence}, {writer}");
    assert!(outcome.status.success(), "{case}: {outcome}");
    assert!(
        !(must_not_wait && outcome.stdout.contains("the reads waited")),
        "{case}: {outcome}"
    );
    let reports = sandbox.take_reports();
    let mut counts = reports.0.iter().filter_map(|report| report.pointer(proof));
    assert!(
        counts.any(|count| count != 0),
        "{case}: no {proof} in {reports}"
    );
    assert!(reports.hits() >= LENGTH / BLOCK, "{case}: {reports}");
}

fn race_in_every_way(scenario: &str) {
    let writers = [
        ("strict", "outsider"),
        ("open", "insider"),
        ("open", "outsider"),
    ];
    let cases = WAYS
        .iter()
        .flat_map(|&way| writers.map(|writer| (way, writer)));
    side_by_side(cases, |(way, (coherence, writer))| {
        race(scenario, way, coherence, writer)
    });
}

/// Whether the library can tell, without waiting, that a write is under way.
fn can_try_the_lock(sandbox: &Sandbox, way: &str) -> bool {
    let is_ext4 = rustix::fs::statfs(sandbox.folder()).unwrap().f_type == libc::EXT4_SUPER_MAGIC;
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let version: Vec<u32> = release
        .split(['.', '-'])
        .map_while(|part| part.parse().ok())
        .collect();
    let needs_ring = ["buffered", "threads", "locked"].contains(&way);
    is_ext4 && (!needs_ring || version[..] >= [6, 5][..])
}

#[test]
fn read_ahead_that_a_write_overtakes_is_not_used() {
    race_in_every_way("write_overtakes_read_ahead");
}

#[test]
fn a_fill_in_the_middle_of_a_long_write_keeps_no_old_data_and_does_not_wait() {
    let trial = Probe::build("races").scenario("can_stall_a_write");
    if !run(&mut Sandbox::new().plain(&trial)).status.success() {
        return skip("it needs userfaultfd to hold a write up");
    }
    race_in_every_way("fill_during_a_stalled_write");
}

#[test]
fn fills_beside_writes_keep_no_old_data() {
    race_in_every_way("fills_beside_writes");
}

#[test]
fn fills_between_stores_through_a_mapping_keep_no_old_data() {
    race_in_every_way("fills_between_stores");
}
