//! With nothing set, a job that outgrows its memory reads less than it would without pcc, and takes
//! nothing from anybody else. Without pcc, each pass of these loops comes from disk in full.

use std::fs;

use pcc_shim_tests::{
    BLOCK, Cgroup, Probe, Reports, Sandbox, evict, is_root, resident_pages, run, side_by_side,
};

const MIB: u64 = 1 << 20;
const LIMIT: u64 = 32 * MIB;
const DATA: u64 = 40 * MIB;
const PASSES: u64 = 5;
const SMALL_FILES: u64 = 1280;
/// The best possible is 0.40, with all of the limit for the data.
const MOST_FROM_DISK: f64 = 0.62;

fn sandbox_with_large_file() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE").write_bulk("large", DATA);
    sandbox
}

fn sandbox_with_small_files() -> Sandbox {
    let mut sandbox = Sandbox::new();
    let folder = sandbox.folder().join("small");
    fs::create_dir(&folder).unwrap();
    for number in 0..SMALL_FILES {
        fs::write(
            folder.join(number.to_string()),
            vec![number as u8; (DATA / SMALL_FILES) as usize],
        )
        .unwrap();
    }
    rustix::fs::syncfs(fs::File::open(&folder).unwrap()).unwrap();
    evict(&folder);
    sandbox.unset("PCC_SIZE").note_change();
    sandbox
}

/// Runs a scenario under the limit, and requires the output of a plain run that follows it.
fn run_limited(sandbox: &Sandbox, scenario: &str, passes: u64, rest: &[&str]) -> Option<Reports> {
    let cgroup = Cgroup::with_limit(LIMIT)?;
    let command = Probe::build("steering")
        .scenario_with(scenario, &[&[passes.to_string().as_str()], rest].concat());
    let preloaded = run(&mut sandbox.preloaded(&cgroup.around(&command)));
    preloaded.assert_same_as(&run(&mut sandbox.outsider(&command)).success());
    Some(sandbox.take_reports().of_program("steering"))
}

fn search(scenario: &str, settings: &[(&str, &str)]) -> Option<Reports> {
    let mut sandbox = sandbox_with_small_files();
    for (name, value) in settings {
        sandbox.set(name, value);
    }
    run_limited(&sandbox, scenario, PASSES, &[&SMALL_FILES.to_string()])
}

fn share_from_disk(reports: &Reports) -> f64 {
    reports.total("job_disk_bytes") as f64 / reports.total("bytes") as f64
}

#[track_caller]
fn assert_gains(reports: &Reports) {
    assert!(
        reports.total("dropped_bytes") > 0,
        "nothing was steered: {reports}"
    );
    assert!(
        share_from_disk(reports) <= MOST_FROM_DISK,
        "{:.2} came from disk: {reports}",
        share_from_disk(reports)
    );
}

macro_rules! loops {
    ($($name:ident: $scenario:literal,)+) => {$(
        #[test]
        fn $name() {
            run_limited(&sandbox_with_large_file(), $scenario, PASSES, &["large"]).inspect(assert_gains);
        }
    )+};
}

loops! {
    a_loop_by_read_gains: "loop_by_read",
    a_loop_by_stdio_gains: "loop_by_stdio",
    a_loop_by_sendfile_gains: "loop_by_sendfile",
    a_loop_by_splice_gains: "loop_by_splice",
    a_loop_by_copy_file_range_gains: "loop_by_copy_file_range",
}

#[test]
fn a_loop_gains_under_every_policy_that_knows_loops_and_without_a_segment() {
    let policies = ["gain", "ubm", "hybrid"].map(|policy| ("PCC_POLICY", policy));
    side_by_side(
        policies.into_iter().chain([("PCC_SIZE", "0")]),
        |(name, value)| {
            let mut sandbox = sandbox_with_large_file();
            run_limited(
                sandbox.set(name, value),
                "loop_by_read",
                2 * PASSES,
                &["large"],
            )
            .inspect(assert_gains);
        },
    );
}

#[test]
fn a_loop_over_a_file_that_the_job_has_just_written_gains() {
    let mut sandbox = Sandbox::new();
    let size = (DATA / MIB).to_string();
    run_limited(
        sandbox.unset("PCC_SIZE"),
        "write_and_loop",
        PASSES,
        &["written", &size],
    )
    .inspect(assert_gains);
}

#[test]
fn a_loop_over_a_file_that_the_user_does_not_own_gains() {
    if !is_root() {
        return;
    }
    let sandbox = sandbox_with_large_file();
    std::os::unix::fs::chown(sandbox.folder().join("large"), Some(65534), None).unwrap();
    let Some(cgroup) = Cgroup::with_limit(LIMIT) else {
        return;
    };
    // Without its capabilities, root is a user like any other.
    let unprivileged = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"].map(String::from);
    let scenario =
        Probe::build("steering").scenario_with("loop_by_read", &[&PASSES.to_string(), "large"]);
    run(&mut sandbox.preloaded(&cgroup.around(&[&unprivileged[..], &scenario].concat()))).success();
    assert_gains(&sandbox.take_reports().of_program("steering"));
}

#[test]
fn a_job_that_fits_and_a_single_scan_drop_nothing() {
    let mut sandbox = sandbox_with_large_file();
    sandbox
        .write_bulk("fits", LIMIT * 3 / 4)
        .write_bulk("larger", 3 * LIMIT);
    for (passes, file, size) in [(PASSES, "fits", LIMIT * 3 / 4), (1, "larger", 3 * LIMIT)] {
        let Some(reports) = run_limited(&sandbox, "loop_by_read", passes, &[file]) else {
            return;
        };
        assert_eq!(reports.total("dropped_bytes"), 0, "{reports}");
        assert!(
            (size..size + 2 * MIB).contains(&reports.total("job_disk_bytes")),
            "{reports}"
        );
        assert!(
            reports.total("classes") >= size / BLOCK / 2,
            "the ledger did not follow it: {reports}"
        );
    }
}

#[test]
fn a_neighbours_file_stays_resident_while_the_job_thrashes_over_it_and_others() {
    let mut sandbox = sandbox_with_large_file();
    let neighbours = sandbox
        .write_bulk("neighbours", 16 * MIB)
        .folder()
        .join("neighbours");
    fs::read(&neighbours).unwrap();
    let Some(cgroup) = Cgroup::with_limit(LIMIT) else {
        return;
    };
    let scenario = Probe::build("steering").scenario_with(
        "loop_by_read",
        &[&PASSES.to_string(), "neighbours", "large"],
    );
    run(&mut sandbox.preloaded(&cgroup.around(&scenario))).success();
    let reports = sandbox.take_reports();
    assert!(reports.total("dropped_bytes") > 0, "{reports}");
    assert!(
        reports.total("job_disk_bytes") as f64 <= MOST_FROM_DISK * (PASSES * DATA) as f64,
        "{reports}"
    );
    assert_eq!(resident_pages(&neighbours), 16 * MIB / BLOCK);
}

#[test]
fn two_jobs_in_two_cgroups_both_gain_from_one_cache() {
    let mut sandbox = sandbox_with_large_file();
    sandbox.write_bulk("second", DATA);
    let (Some(first), Some(second)) = (Cgroup::with_limit(LIMIT), Cgroup::with_limit(LIMIT)) else {
        return;
    };
    let probe = Probe::build("steering");
    side_by_side(
        [(&first, "large"), (&second, "second")],
        |(cgroup, file)| {
            let scenario = probe.scenario_with("loop_by_read", &[&PASSES.to_string(), file]);
            run(&mut sandbox.preloaded(&cgroup.around(&scenario))).success();
        },
    );
    let reports = sandbox.take_reports().of_program("steering");
    assert_eq!((reports.0.len(), sandbox.segments().len()), (2, 1));
    reports
        .0
        .into_iter()
        .for_each(|report| assert_gains(&Reports(vec![report])));
}

#[test]
fn a_threaded_search_gains_as_much_as_a_single_thread() {
    let (Some(alone), Some(threaded)) = (
        search("search_alone", &[]),
        search("search_with_threads", &[]),
    ) else {
        return;
    };
    assert_gains(&alone);
    assert_gains(&threaded);
    assert!(
        share_from_disk(&threaded) <= share_from_disk(&alone) + 0.05,
        "{alone}\n{threaded}"
    );
}

#[test]
fn a_loop_over_small_files_is_prefetched_at_no_cost_in_bytes() {
    let (Some(on), Some(off)) = (
        search("search_alone", &[]),
        search("search_alone", &[("PCC_PREFETCH", "off")]),
    ) else {
        return;
    };
    let reread = on.total("job_disk_bytes") - DATA;
    assert!(on.total("prefetched_bytes") >= reread * 3 / 4, "{on}");
    assert_eq!(off.total("prefetched_bytes"), 0);
    assert!(
        share_from_disk(&on) <= share_from_disk(&off) + 0.03,
        "{on}\n{off}"
    );
}

#[test]
fn files_that_come_in_a_new_order_each_time_are_steered_and_not_prefetched() {
    let Some(reports) = search("search_in_new_orders", &[]) else {
        return;
    };
    assert_gains(&reports);
    assert_eq!(reports.total("prefetched_bytes"), 0, "{reports}");
}

#[test]
fn steering_and_prefetching_keep_locks_and_leases() {
    side_by_side(
        [
            "search_with_locks",
            "search_with_leases",
            "search_beside_a_lessee",
        ],
        |scenario| {
            search(scenario, &[]).inspect(|reports| {
                assert!(reports.total("dropped_bytes") > 0, "{scenario}: {reports}")
            });
        },
    );
}
