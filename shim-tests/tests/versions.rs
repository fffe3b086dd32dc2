//! Blocks are served only for the very version of the very file, and kept only where that can be known.

use std::process::Command;

use pcc_shim_tests::{
    BLOCK, PASS, Probe, Reports, Sandbox, has_program, is_root, library, pattern, private_mounts,
    run, scenarios, side_by_side, skip, text_of,
};

scenarios! { "versions":
    a_file_is_kept_from_a_second_after_its_change => PASS;
}

/// Runs a script in a mount namespace. `with` runs a command under the preload. `show FILE` reads a
/// file twice under it, and requires what a plain read gives. Gives the report of each.
fn run_script(sandbox: &Sandbox, script: &str) -> Option<Vec<Reports>> {
    let script = format!(
        r#"with() {{ LD_PRELOAD=$library "$@"; }}
        show() {{
            got=$(with "$tools" show_files_twice "$1")
            [ "$got" = "$("$tools" show_files_twice "$1")" ] || {{ echo "wrong bytes in $1"; exit 1; }}
        }}
        settle() {{ sync -f "$1"; sleep 1.05; }}
        {script}"#
    );
    let mut command = sandbox.preloaded(&private_mounts(":", &["sh", "-ec", &script])?);
    command
        .env_remove("LD_PRELOAD")
        .env("library", library())
        .env("tools", Probe::build("tools").path)
        .env("versions", Probe::build("versions").path);
    run(&mut command).success();
    let reports = sandbox.take_reports().0.into_iter();
    Some(reports.map(|report| Reports(vec![report])).collect())
}

/// One pass from the file and one from the segment; two from the segment; none.
const FILLED: (u64, u64) = (PASS, PASS);
const HELD: (u64, u64) = (2 * PASS, 0);
const DECLINED: (u64, u64) = (0, 0);

#[track_caller]
fn assert_served(sandbox: &Sandbox, script: &str, expected: &[(u64, u64)]) {
    let Some(reports) = run_script(sandbox, script) else {
        return;
    };
    let counts = |report: &Reports| (report.hits(), report.total("misses"));
    assert_eq!(
        reports.iter().map(counts).collect::<Vec<_>>(),
        expected,
        "{reports:?}"
    );
    for report in reports.iter().filter(|report| counts(report) == DECLINED) {
        assert!(report.total("bypassed/filesystem") > 0, "{report}");
    }
}

/// With every system call, and with only those that old kernels and sandboxes allow.
fn with_and_without_statx(test: impl Fn(&mut Sandbox) + Sync) {
    let variants = [("auto", "strict"), ("auto", "open"), ("basic", "strict")];
    side_by_side(variants, |(syscalls, coherence)| {
        test(
            Sandbox::new()
                .set("PCC_SYSCALLS", syscalls)
                .set("PCC_COHERENCE", coherence),
        )
    });
}

fn can_make(filesystem: &str) -> bool {
    let _ = Command::new("modprobe").args(["-q", filesystem]).output();
    let is_known = std::fs::read_to_string("/proc/filesystems")
        .unwrap()
        .contains(filesystem);
    if !is_known {
        skip(&format!("the kernel lacks {filesystem}"));
    }
    is_known && is_root() && has_program(&format!("mkfs.{filesystem}"))
}

/// Mounts `disk` with a copy of `data` in it. `swap` unmounts it, puts the bytes of `other` into that
/// file's blocks, and mounts it again from the same device, so that `stat` tells no difference.
fn image(filesystem: &str) -> String {
    let (size, format, options) = match filesystem {
        "xfs" => ("300M", "", ""),
        "btrfs" => ("120M", "", "-o nodatasum"),
        _ => ("16M", "-b 4096", ""),
    };
    format!(
        r#"mkdir disk; truncate -s {size} image; mkfs.{filesystem} -q {format} image >/dev/null
        device=$(losetup -f --show image); trap 'losetup -d $device' EXIT
        mount {options} $device disk
        {{ printf 'the first block.'; tail -c +17 data; }} >disk/file; settle disk
        swap() {{
            before=$(stat -c '%i %s %z' disk/file); umount disk
            at=$(grep -abom1 'the first block.' image | cut -d: -f1)
            dd if=other of=$device bs=4K count=1 seek=$((at / 4096)) conv=notrunc,fsync status=none
            mount {options} $device disk
            [ "$before" = "$(stat -c '%i %s %z' disk/file)" ]; cmp -n 4096 other disk/file
        }}
        "#
    )
}

fn a_swapped_image_has_its_own_bytes(filesystem: &str) {
    if can_make(filesystem) {
        let script = image(filesystem) + "show disk/file; show disk/file; swap; show disk/file";
        with_and_without_statx(|sandbox| assert_served(sandbox, &script, &[FILLED, HELD, FILLED]));
    }
}

#[test]
fn a_swapped_ext4_image_has_its_own_bytes() {
    a_swapped_image_has_its_own_bytes("ext4");
}

#[test]
fn a_swapped_xfs_image_has_its_own_bytes() {
    a_swapped_image_has_its_own_bytes("xfs");
}

#[test]
fn a_swapped_btrfs_image_has_its_own_bytes() {
    a_swapped_image_has_its_own_bytes("btrfs");
}

#[test]
fn an_overlay_on_a_swapped_image_has_its_own_bytes() {
    let script = image("ext4")
        + "mkdir merged empty
           cover() { mount -t overlay none -o lowerdir=$PWD/disk:$PWD/empty merged; }
           cover; show merged/file; show merged/file; umount merged; swap; cover; show merged/file";
    if can_make("ext4") {
        with_and_without_statx(|sandbox| assert_served(sandbox, &script, &[FILLED, HELD, FILLED]));
    }
}

#[test]
fn a_container_s_root_is_served_though_its_layers_are_hidden() {
    let script = r#"mkdir lower upper work root; cp data lower; cp "$tools" "$library" lower
        mkdir -p lower/usr lower/proc "lower$PCC_DIR" "lower$HOME"; cp -P /lib /lib64 lower; settle .
        mount -t overlay none -o lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work root
        for folder in /usr /proc "$PCC_DIR"; do mount --rbind "$folder" "root$folder"; done
        touch "$PCC_REPORT" "root$PCC_REPORT"; mount --bind "$PCC_REPORT" "root$PCC_REPORT"
        for turn in 1 2; do chroot root env LD_PRELOAD="/${library##*/}" /tools show_files_twice data; done"#;
    if is_root() {
        with_and_without_statx(|sandbox| assert_served(sandbox, script, &[FILLED, HELD]));
    }
}

#[test]
fn a_new_subvolume_with_an_old_device_number_shares_no_blocks() {
    let script = image("btrfs")
        + "btrfs -q subvolume snapshot disk disk/one; show disk/one/file; show disk/one/file
           btrfs -q subvolume delete -c disk/one; btrfs filesystem sync disk
           btrfs -q subvolume snapshot disk disk/two; show disk/two/file";
    if can_make("btrfs") {
        with_and_without_statx(|sandbox| assert_served(sandbox, &script, &[FILLED, HELD, FILLED]));
    }
}

#[test]
fn blocks_from_another_boot_are_dropped() {
    let script = "show data; show data; cat /proc/sys/kernel/random/uuid >boot
                  mount --bind boot /proc/sys/kernel/random/boot_id; show data
                  mount -t tmpfs none /proc; show data";
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_DIR", &text_of(&sandbox.twin_folder()));
    assert_served(&sandbox, script, &[FILLED, HELD, FILLED, DECLINED]);
}

#[test]
fn bind_mounts_and_namespaces_share_blocks_and_see_each_other_s_writes() {
    let script = r#"mkdir again; mount --bind . again; show data; show again/data
        unshare -m env LD_PRELOAD="$library" "$tools" show_files_twice data
        with "$versions" write_through_another_mount again/data"#;
    with_and_without_statx(|sandbox| {
        if let Some(reports) = run_script(sandbox, script) {
            let hits: Vec<_> = reports.iter().map(Reports::hits).collect();
            assert_eq!(hits[..3], [PASS, 2 * PASS, 2 * PASS]);
        }
    });
}

#[test]
fn a_descriptor_whose_path_proot_rebinds_gives_its_own_bytes() {
    let script = r#"mkdir new; cp other new/data
        proot -b "$PWD/new/data:$PWD/data" env LD_PRELOAD="$library" "$versions" show_input_twice <data >got
        "$versions" show_input_twice <data | cmp - got; show data"#;
    if has_program("proot") {
        assert_served(&Sandbox::new(), script, &[FILLED, HELD]);
    }
}

#[test]
fn a_filesystem_that_journals_data_is_left_to_the_kernel() {
    let script = image("ext4")
        + "show disk/file; umount disk; mount -o data=journal $device disk; show disk/file
           mkdir merged empty; mount -t overlay none -o lowerdir=$PWD/disk:$PWD/empty merged
           show merged/file";
    if can_make("ext4") {
        with_and_without_statx(|sandbox| {
            assert_served(sandbox, &script, &[FILLED, DECLINED, DECLINED])
        });
    }
}

#[test]
fn a_journalled_or_encrypted_file_is_left_to_the_kernel() {
    let script = r#"mkdir disk; mkfs.ext4 -q -b 4096 -O encrypt image 16M >/dev/null; mount -o loop image disk
        mkdir disk/secret; cp data other disk; umount disk
        debugfs -w -R 'set_inode_field other flags 0x84000' image 2>&1; mount -o loop,nodelalloc image disk
        "$versions" encrypt_folder disk/secret; cp data disk/secret; settle disk
        show disk/data; show disk/other; show disk/secret/data"#;
    if can_make("ext4") {
        assert_served(&Sandbox::new(), script, &[FILLED, DECLINED, DECLINED]);
    }
}

#[test]
fn an_overlay_with_a_layer_in_memory_is_left_to_the_kernel() {
    let script =
        "mkdir memory empty seen hidden; mount -t tmpfs none memory; cp data memory; settle .
        mount -t overlay none -o lowerdir=$PWD/memory:$PWD/empty seen; show seen/data
        mount -t overlay none -o lowerdir=memory:empty hidden; show hidden/data";
    with_and_without_statx(|sandbox| assert_served(sandbox, script, &[DECLINED, DECLINED]));
}

#[test]
fn a_direct_write_that_lands_after_its_writer_died_is_seen() {
    let mut sandbox = Sandbox::new();
    sandbox.write("large", &pattern(2, 2048 * BLOCK));
    let scenario = Probe::build("versions").scenario("read_beside_direct_writers_that_die");
    run(&mut sandbox.preloaded(&scenario)).success();
    sandbox.take_reports().assert_hits(32);
}

#[test]
fn read_ahead_does_not_hold_a_file_that_the_program_is_done_with() {
    let mut sandbox = Sandbox::new();
    sandbox
        .set("PCC_SIZE", "256M")
        .write("large", &pattern(2, 4096 * BLOCK));
    for ending in ["close", "dup2", "fclose", "lease"] {
        sandbox.set("PCC_CACHE", ending);
        pcc_shim_tests::evict(&sandbox.folder());
        let reports = sandbox
            .compare(&Probe::build("versions").scenario(&format!("read_ahead_and_{ending}")));
        assert!(
            reports.total("disk_bytes") > reports.total("bytes"),
            "{reports}"
        );
    }
}
