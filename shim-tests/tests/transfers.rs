//! `copy_file_range` and `sendfile` from a file that the cache holds.

use pcc_shim_tests::{PASS, Probe, Sandbox};

#[test]
fn a_copy_into_a_file_on_ext4_is_served() {
    for scenario in [
        "copy_file_range_is_served_at_the_file_offsets",
        "copy_file_range_is_served_at_given_offsets",
        "sendfile_into_a_file_is_served",
    ] {
        let sandbox = Sandbox::new();
        let filesystem = rustix::fs::statfs(sandbox.folder()).unwrap().f_type;
        if filesystem != 0xef53 {
            return pcc_shim_tests::skip("the target folder is not on ext4");
        }
        sandbox
            .compare(&Probe::build("transfers").scenario(scenario))
            .assert_hits(PASS);
    }
}
