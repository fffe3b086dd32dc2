//! Files behind a FUSE daemon. `guest/nfs.sh` has NFS, which needs a kernel of its own.

use pcc_shim_tests::{
    BLOCK, Cgroup, PASS, Probe, Reports, Sandbox, has_program, is_root, library, pattern,
    private_mounts, run, side_by_side,
};

const MIB: u64 = 1 << 20;

/// Runs a script while `bindfs` shows the sandbox's folder at `$far`. `with` runs a command under the
/// preload, and `served COMMAND` prints how many bytes the daemon read for it. Gives the output.
fn with_daemon(sandbox: &Sandbox, options: &str, script: &str) -> Option<(String, Reports)> {
    let script = format!(
        r#"with() {{ LD_PRELOAD=$library "$@"; }}
        count() {{ sed -n 's/^rchar: //p' /proc/$daemon/io; }}
        served() {{ before=$(count); "$@" >output; echo $(($(count) - before)); }}
        far=$PWD/../far; mkdir -p "$far"
        bindfs -f {options} "$PWD" "$far" & daemon=$!
        trap 'kill -KILL $daemon 2>/dev/null || :; umount -l "$far"' EXIT
        until grep -q '/far .* - fuse' /proc/self/mountinfo; do kill -0 $daemon; sleep 0.02; done
        {script}"#
    );
    (is_root() && has_program("bindfs")).then_some(())?;
    let mut command = sandbox.preloaded(&private_mounts(":", &["sh", "-ec", &script])?);
    command
        .env_remove("LD_PRELOAD")
        .env("library", library())
        .env("remote", Probe::build("remote").path);
    Some((run(&mut command).success().stdout, sandbox.take_reports()))
}

/// The numbers that a script printed, in whole MiB: the requests themselves count a little too.
fn mebibytes(output: &str) -> Vec<u64> {
    let bytes = output.lines().map(|line| line.parse::<u64>().unwrap());
    bytes.map(|bytes| bytes / MIB).collect()
}

fn sandbox_with(mebibytes: u64) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.write("large", &pattern(2, mebibytes * MIB));
    sandbox
}

const FIVE_PASSES: &str =
    r#"set -- "$far/large" "$far/large" "$far/large" "$far/large" "$far/large""#;

#[test]
fn five_passes_reach_the_daemon_once_but_only_when_asked_for() {
    let script = format!(
        r#"{FIVE_PASSES}; served with "$remote" passes "$@"; mv output expected
        export PCC_FILESYSTEMS=fuse; served with "$remote" passes "$@"; cmp output expected
        served with "$remote" passes "$@"; cmp output expected"#
    );
    let cases = [
        ("", "16M", "strict"),
        ("", "", "strict"),
        ("-o direct_io", "16M", "open"),
    ];
    side_by_side(cases, |(options, size, coherence)| {
        let mut sandbox = sandbox_with(2);
        sandbox
            .set("PCC_SIZE", size)
            .set("PCC_COHERENCE", coherence);
        if let Some((output, reports)) = with_daemon(&sandbox, options, &script) {
            assert_eq!(
                mebibytes(&output),
                [10, 2, 0],
                "{options} {size}: {reports}"
            );
            assert_eq!(reports.hits(), 9 * 2 * MIB / BLOCK, "{reports}");
            // The kernel counts the daemon's reads as the daemon's, so no figure may claim all hits.
            for field in ["job_disk_bytes", "job_hit_ratio", "saved_bytes"] {
                let is_unknown = |report: &serde_json::Value| report[field].is_null();
                assert!(reports.0.iter().all(is_unknown), "{reports}");
            }
        }
    });
}

#[test]
fn a_change_below_the_mount_is_seen_at_the_next_open() {
    let script = r#"same() { [ "$(with "$remote" passes "$far/data" "$far/data")" = "$("$remote" passes data data)" ]; }
        same; touch -r data times; dd if=other of=data conv=notrunc status=none; touch -r times data
        same; sleep 1.05; same; same"#;
    side_by_side(["strict", "open"], |coherence| {
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_FILESYSTEMS", "fuse")
            .set("PCC_COHERENCE", coherence);
        if let Some((_, reports)) = with_daemon(&sandbox, "-o attr_timeout=100", script) {
            assert_eq!(
                [&reports.0[0]["hits"], &reports.0[3]["hits"]],
                [PASS, 2 * PASS]
            );
        }
    });
}

#[test]
fn a_write_under_the_cache_is_seen_at_once_and_another_after_a_lock_call() {
    let script = r#"with "$remote" changes_are_seen_while_the_file_is_open "$far/data" data"#;
    side_by_side(["strict", "open"], |coherence| {
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_FILESYSTEMS", "fuse")
            .set("PCC_COHERENCE", coherence);
        if let Some((_, reports)) = with_daemon(&sandbox, "-o attr_timeout=100", script) {
            reports.assert_hits(PASS);
        }
    });
}

#[test]
fn a_stopped_daemon_blocks_no_read_of_bytes_that_are_here() {
    let script = r#""$remote" held_bytes_need_no_daemon "$far/data" $daemon
        with "$remote" held_bytes_need_no_daemon "$far/data" $daemon
        export PCC_FILESYSTEMS=fuse; with "$remote" held_bytes_need_no_daemon "$far/data" $daemon"#;
    if let Some((_, reports)) = with_daemon(&Sandbox::new(), "-o attr_timeout=0", script) {
        assert_eq!(reports.hits(), 1, "{reports}");
    }
}

#[test]
fn a_reader_that_waits_for_a_stopped_daemon_holds_nobody_up_and_can_be_ended() {
    let mut sandbox = sandbox_with(4);
    sandbox.set("PCC_FILESYSTEMS", "fuse");
    let script =
        r#"with "$remote" a_reader_of_a_stopped_daemon_holds_nobody_up "$far/large" $daemon"#;
    if let Some((_, reports)) = with_daemon(&sandbox, "", script) {
        reports.assert_hits(PASS);
    }
}

/// What the daemon served for five passes over 64 MiB in 48, without pcc and with nothing set.
fn loop_under_a_limit(options: &str) -> Option<(Vec<u64>, Reports)> {
    let cgroup = Cgroup::with_limit(48 * MIB)?;
    let mut sandbox = sandbox_with(64);
    sandbox.unset("PCC_SIZE");
    let confine = cgroup
        .around(&[])
        .iter()
        .map(|word| format!("'{word}' "))
        .collect::<String>();
    // The daemon's own pages are charged elsewhere.
    let script = format!(
        r#"{FIVE_PASSES}; served {confine} "$remote" passes "$@"; mv output expected
        dd if="$1" iflag=nocache count=0 status=none
        served {confine} env LD_PRELOAD="$library" "$remote" passes "$@"; cmp output expected"#
    );
    let (output, reports) = with_daemon(&sandbox, options, &script)?;
    Some((mebibytes(&output), reports))
}

#[test]
fn a_loop_over_pages_that_the_kernel_keeps_is_steered_with_nothing_set() {
    if let Some((served, reports)) = loop_under_a_limit("-o kernel_cache") {
        println!("{served:?}");
        assert!(served[1] * 100 <= served[0] * 75, "{served:?}: {reports}");
        assert!(
            reports.total("dropped_bytes") > 0 && reports.hits() == 0,
            "{reports}"
        );
    }
}

#[test]
fn steering_asks_no_more_of_a_daemon_that_lets_no_page_be_kept() {
    side_by_side(["", "-o direct_io"], |options| {
        if let Some((served, reports)) = loop_under_a_limit(options) {
            assert!(
                served[1] * 100 <= served[0] * 102,
                "{options} {served:?}: {reports}"
            );
        }
    });
}

#[test]
fn the_doctor_says_when_the_segment_would_help() {
    let pcc = std::path::Path::new(&library()).with_file_name("pcc");
    let script = format!(
        r#"'{}' doctor --json --data "$far" | grep '"filesystem"'"#,
        pcc.display()
    );
    let cases = [
        ("", "", true),
        ("", "fuse", false),
        ("-o kernel_cache", "", false),
    ];
    side_by_side(cases, |(options, filesystems, would_help)| {
        let mut sandbox = Sandbox::new();
        sandbox.set("PCC_FILESYSTEMS", filesystems);
        if let Some((output, _)) = with_daemon(&sandbox, options, &script) {
            assert!(output.contains("is on FUSE"), "{output}");
            assert_eq!(
                output.contains("PCC_FILESYSTEMS=fuse"),
                would_help,
                "{output}"
            );
        }
    });
}

#[test]
fn the_watcher_starts_only_once_no_file_of_a_daemon_is_open() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let script = format!(
        r#"with {} it_waits_until_a_daemons_file_is_closed "$far/upload"; echo done"#,
        Probe::build("watcher").path
    );
    if let Some((output, _)) = with_daemon(&sandbox, "", &script) {
        assert_eq!(output, "done\n");
    }
}
