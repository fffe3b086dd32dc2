//! The segment is mapped as it is used, and no access to it raises a signal.

use pcc_shim_tests::{
    BLOCK, PASS, Probe, Sandbox, library, pattern, private_mounts, run, side_by_side, text_of,
};

const LARGE: u64 = 48 << 20;

fn scenario(name: &str) -> Vec<String> {
    Probe::build("address_space").scenario(name)
}

#[test]
fn a_limit_that_is_set_later_leaves_the_program_its_address_space() {
    side_by_side(
        [("user", false), ("user", true), ("process", false)],
        |(scope, is_filled)| {
            let mut sandbox = Sandbox::new();
            sandbox
                .set("PCC_SIZE", "512M")
                .set("PCC_SCOPE", scope)
                .write("large", &pattern(2, LARGE));
            if is_filled {
                run(&mut sandbox.preloaded(&scenario("print_mapped_mebibytes"))).success();
                run(&mut sandbox.preloaded(&scenario("fill"))).success();
                sandbox.take_reports();
            }
            run(&mut sandbox.preloaded(&scenario("limit_address_space_later"))).success();
            let reports = sandbox.take_reports();
            reports.assert_hits(if is_filled { LARGE / BLOCK / 4 } else { PASS });
            // A filler may instead have made do with the blocks that it could map.
            assert!(
                !is_filled || reports.total("bypassed/no_room") > 0,
                "{reports}"
            );
        },
    );
}

#[test]
fn blocks_that_straddle_the_mappings_reach_another_process_whole() {
    side_by_side(["4K", "64K", "1M"], |block_size| {
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_SIZE", "64M")
            .set("PCC_BLOCK_SIZE", block_size)
            .write("large", &pattern(2, LARGE));
        run(&mut sandbox.preloaded(&scenario("fill"))).success();
        sandbox.take_reports();
        run(&mut sandbox.preloaded(&scenario("fill"))).success();
        assert_eq!(sandbox.take_reports().total("hit_bytes"), LARGE);
    });
}

#[test]
fn a_process_that_reads_little_maps_little_more_than_the_bookkeeping() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "1G");
    let arguments = scenario("print_mapped_mebibytes");
    let [with, without] =
        [sandbox.preloaded(&arguments), sandbox.plain(&arguments)].map(|mut command| {
            run(&mut command)
                .success()
                .stdout
                .trim()
                .parse::<u64>()
                .unwrap()
        });
    assert!(
        with - without <= 1024 / 40 + 12,
        "{with} MiB against {without}"
    );
    sandbox.take_reports().assert_hits(PASS);
}

#[test]
fn a_copy_outlasts_a_drop_and_a_folder_that_fills_up() {
    let sandbox = Sandbox::new();
    let folder = text_of(&sandbox.segment_folder());
    let pcc = text_of(&std::path::Path::new(&library()).with_file_name("pcc"));
    let meanwhile = format!("'{pcc}' drop && ! head -c 9M /dev/zero >'{folder}/filler'");
    let reader =
        Probe::build("address_space").scenario_with("lose_the_cache_during_a_copy", &[&meanwhile]);
    let mounts = format!("mount -t tmpfs -o size=8m none '{folder}'");
    if let Some(arguments) = private_mounts(&mounts, &reader) {
        run(&mut sandbox.preloaded(&arguments)).success();
        sandbox.take_reports().assert_hits(PASS);
    }
}
