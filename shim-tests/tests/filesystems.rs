//! Other filesystems, and containers with little to offer.

use pcc_shim_tests::{
    BLOCK, PASS, Probe, Reports, Sandbox, has_program, is_root, pattern, private_mounts, run, skip,
};

fn show_twice(paths: &[&str]) -> Vec<String> {
    Probe::build("tools").scenario_with("show_files_twice", paths)
}

/// The reports of the probe alone: the shell around it is preloaded too.
fn compare_with_mounts(sandbox: &Sandbox, mounts: &str, paths: &[&str]) -> Option<Reports> {
    let command = private_mounts(mounts, &show_twice(paths))?;
    Some(sandbox.compare(&command).of_program("tools"))
}

#[test]
fn proc_sys_and_devices_are_left_to_the_kernel() {
    let cpus = "/sys/devices/system/cpu/possible";
    let paths = [
        "/proc/version",
        "/proc/self/comm",
        cpus,
        "/dev/null",
        "data",
    ];
    let reports = Sandbox::new().compare(&show_twice(&paths));
    assert_eq!((reports.hits(), reports.total("misses")), (PASS, PASS));
}

#[test]
fn tmpfs_is_left_to_the_kernel_and_the_report_says_so() {
    let mounts = "mkdir memory; mount -t tmpfs none memory; cp other memory";
    if let Some(reports) = compare_with_mounts(&Sandbox::new(), mounts, &["memory/other", "data"]) {
        assert_eq!((reports.hits(), reports.total("misses")), (PASS, PASS));
        assert!(reports.total("bypassed") >= 2 * PASS, "{reports}");
    }
}

const OVERLAY: &str =
    "mount -t overlay none -o lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work merged";

/// Whether the script works here, tried in a sandbox of its own.
fn can_mount(prepare: &str, mounts: &str) -> bool {
    let Some(trial) = private_mounts(&format!("{prepare}; {mounts}"), &["true"]) else {
        return false;
    };
    let sandbox = Sandbox::new();
    let outcome = run(&mut sandbox.plain(&trial));
    if !outcome.status.success() {
        skip(outcome.stderr.trim());
    }
    outcome.status.success()
}

#[test]
fn overlayfs_is_served_and_a_copy_up_is_seen() {
    let prepare = "mkdir lower upper work merged; mv data lower; mv other upper";
    if !can_mount(prepare, OVERLAY) {
        return;
    }
    let mut sandbox = Sandbox::new();
    sandbox.prepare(prepare);
    let scenario = Probe::build("writers").scenario("a_write_after_a_read_only_open_is_seen");
    let in_overlay = ["env", "-C", "merged", &scenario[0], &scenario[1]];
    let command = private_mounts(OVERLAY, &in_overlay).unwrap();
    sandbox.compare(&command).assert_hits(2 * PASS);
}

#[test]
fn a_segment_on_overlayfs_is_refused_with_the_cause() {
    let prepare = "mkdir lower upper work merged";
    if can_mount(prepare, OVERLAY) {
        let mut sandbox = Sandbox::new();
        sandbox.prepare(prepare);
        let command = private_mounts(OVERLAY, &["env", "PCC_DIR=merged", "cksum", "data"]).unwrap();
        sandbox.compare_with_warning(&command, "PCC_DIR is on overlayfs");
    }
}

#[test]
fn xfs_is_served() {
    let prepare = "mkdir xfs; truncate -s 300M image; mkfs.xfs -q image";
    let mounts = "mount -o loop image xfs";
    if !(is_root() && has_program("mkfs.xfs") && can_mount(prepare, mounts)) {
        return;
    }
    let mut sandbox = Sandbox::new();
    sandbox.prepare(prepare);
    let fill = "cp data xfs; sync xfs/data; dd if=xfs/data iflag=nocache count=0 status=none";
    let mounts = format!("{mounts}; {fill}; sleep 1.05");
    let reports = compare_with_mounts(&sandbox, &mounts, &["xfs/data"]).unwrap();
    reports.assert_hits(PASS);
    assert_eq!(reports.total("disk_bytes"), PASS * BLOCK, "{reports}");
}

#[test]
fn reads_are_served_without_proc() {
    let mounts = "mount -t tmpfs none /proc";
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SYSCALLS", "all");
    if let Some(reports) = compare_with_mounts(&sandbox, mounts, &["data"]) {
        reports.assert_hits(PASS);
    }
}

/// Without `/proc` there is no telling whether a filter would kill for the call that shows dirty pages.
#[test]
fn a_file_that_may_be_dirty_is_left_to_the_kernel_without_proc() {
    let mut sandbox = Sandbox::new();
    sandbox.write("recent", &pattern(2, PASS * BLOCK));
    if let Some(reports) = compare_with_mounts(&sandbox, "mount -t tmpfs none /proc", &["recent"]) {
        assert_eq!(reports.hits(), 0);
        assert!(reports.total("bypassed") >= 2 * PASS, "{reports}");
    }
}

#[test]
fn the_default_size_fits_a_64_mb_segment_folder() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE").prepare("truncate -s 80M large");
    let mounts = "mount -t tmpfs -o size=64m,mode=1777 none \"$PCC_DIR\"";
    if let Some(reports) = compare_with_mounts(&sandbox, mounts, &["data", "large"]) {
        reports.assert_hits(PASS);
    }
}

#[test]
fn a_full_segment_folder_gives_one_line_and_no_crash() {
    let mounts = "mount -t tmpfs -o size=64k,mode=1777 none \"$PCC_DIR\"
                  head -c 64k /dev/zero >\"$PCC_DIR/filler\"";
    if let Some(command) = private_mounts(mounts, &show_twice(&["data"])) {
        let reports = Sandbox::new().compare_with_warning(&command, "space");
        assert_eq!(reports.hits(), 0);
    }
}

#[test]
fn a_segment_folder_that_fills_up_under_a_cache_causes_no_crash() {
    let mut sandbox = Sandbox::new();
    sandbox.write("large", &pattern(2, 2048 * BLOCK));
    let mounts = "mount -t tmpfs -o size=40m,mode=1777 none \"$PCC_DIR\"";
    let script = "\"$@\" data; LD_PRELOAD= cat /dev/zero >\"$PCC_DIR/filler\" 2>/dev/null
                  \"$@\" data large";
    let probe = show_twice(&[]);
    let Some(command) = private_mounts(mounts, &["sh", "-c", script, "sh", &probe[0], &probe[1]])
    else {
        return;
    };
    let (plain, preloaded) = sandbox.run_both(&command);
    assert_eq!(preloaded.success().stdout, plain.stdout);
    sandbox.take_reports().assert_hits(PASS);
}
