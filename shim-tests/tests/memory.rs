//! The cache gives way to a job that needs the memory.

use std::os::unix::process::ExitStatusExt;

use pcc_shim_tests::{Cgroup, Probe, Sandbox, evict, pattern, run};

const LIMIT_MIB: u64 = 256;

#[test]
fn a_job_that_reads_as_it_grows_to_90_percent_of_its_limit_is_not_killed() {
    let Some(cgroup) = Cgroup::with_limit(LIMIT_MIB << 20) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let large = sandbox.folder().join("large");
    std::fs::write(&large, pattern(0, (LIMIT_MIB / 3) << 20)).unwrap();
    evict(&large);
    let probe = Probe::build("growth");
    let in_cgroup = |scenario: Vec<_>| run(&mut sandbox.preloaded(&cgroup.around(&scenario)));
    let grow = |file, reads| {
        in_cgroup(probe.scenario("fill_the_cache")).success();
        // The default is a quarter of the limit.
        assert!(sandbox.statistic("memory_bytes") > (LIMIT_MIB / 5) << 20);
        let size = (LIMIT_MIB * 9 / 10).to_string();
        in_cgroup(probe.scenario_with("grow", &[&size, file, reads]))
    };
    for (file, reads) in [("data", "1"), ("large", "64")] {
        grow(file, reads).success();
        sandbox.take_reports().assert_hits(1);
        sandbox.assert_sound();
        run(&mut sandbox.pcc(&["drop"])).success();
    }
    // Only a read gives the cache a chance to shrink, so this shows that it was in the way.
    assert_eq!(grow("data", "0").status.signal(), Some(libc::SIGKILL));
}
