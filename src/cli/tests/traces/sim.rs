//! `pcc sim`: sizes, output, errors and memory.

use std::io::Write;

use crate::support::*;

fn two_passes() -> String {
    block_list((0..200).chain(0..200))
}

#[test]
fn the_table_and_the_csv_show_the_same_counts() {
    let table = "\
standard input (block list): 400 references to 200 blocks of 8.0 KiB
policy  blocks     data  hits  misses  hit ratio  misses/opt
lru        100  800 KiB     0     400       0.0%       1.333
opt        100  800 KiB   100     300      25.0%       1.000
";
    assert_eq!(
        text(&mut pcc("sim - --policy lru,OPT --size 50%"), two_passes()),
        table
    );
    let csv = "policy,blocks,references,hits,misses,hit_ratio,block_size,trace\nopt,100,400,100,300,0.250000,8192,-\n";
    assert_eq!(
        text(
            &mut pcc("sim --policy opt --blocks 100 --csv"),
            two_passes()
        ),
        csv
    );
}

#[test]
fn a_size_in_bytes_leaves_room_for_bookkeeping() {
    let lines = json_lines(
        &mut pcc("sim --policy lru --size 64M,0.0625GiB --json"),
        two_passes(),
    );
    let blocks = column(&lines, "blocks");
    assert!(
        blocks[0] == blocks[1] && (7987..8192).contains(&blocks[0]),
        "{blocks:?}"
    );
}

#[test]
fn a_recording_is_replayed_in_its_own_block_size_unless_told_otherwise() {
    let trace = native((0..10).map(|block| read(1, 1, block)));
    let references = |flags| {
        column(
            &json_lines(&mut pcc(&format!("sim -p lru -b 4 --json {flags}")), &trace),
            "references",
        )
    };
    assert_eq!([references(""), references("--block-size 8K")], [[10], [5]]);
}

#[test]
fn writes_count_unless_left_out() {
    let trace = "1,hm,0,Write,0,512,1\n2,hm,0,Read,0,512,1\n";
    let hits = |flags| {
        column(
            &json_lines(&mut pcc(&format!("sim -p lru -b 4 --json {flags}")), trace),
            "hits",
        )
    };
    assert_eq!([hits(""), hits("--reads-only")], [[1], [0]]);
}

#[test]
fn the_number_of_threads_changes_nothing() {
    let trace = block_list((0..150_000).map(|step| step * step % 1009));
    let [one, many] =
        [1, 5].map(|threads| text(&mut pcc(&format!("sim -p all -b 100 -j {threads}")), &trace));
    assert_eq!(one, many);
}

#[test]
fn the_papers_parameters_reach_the_policy() {
    // One signature with a drifting working set, which PCC as published takes for a loop.
    let mut random = fastrand::Rng::with_seed(1);
    let trace = block_list((0..60_000).map(|step| step / 10 + random.u64(..300)));
    let hits = |flags| {
        column(
            &json_lines(
                &mut pcc(&format!("sim -p pcc -b 400 --json {flags}")),
                &trace,
            ),
            "hits",
        )[0]
    };
    assert!(hits("") > hits("--no-guard"));
}

#[test]
fn a_bad_line_is_named_with_its_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a\x1b.txt"), "1\n2\nthree\n").unwrap();
    let output = run(pcc("sim").arg("a\x1b.txt").current_dir(&folder), "");
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    assert_eq!(
        str::from_utf8(&output.stderr).unwrap(),
        "pcc: a\\x1b.txt: line 3: the block \"three\" is not a whole number\n"
    );
}

#[test]
fn bad_flags_exit_with_2() {
    for flags in [
        "-p fifo",
        "-b 0",
        "-b 64M",
        "-s 0%",
        "-s 100",
        "-s 9999T",
        "-s 1X",
        "--block-size 3000",
        "--json --csv",
    ] {
        assert_eq!(
            run(&mut pcc(&format!("sim {flags}")), two_passes())
                .status
                .code(),
            Some(2),
            "{flags}"
        );
    }
}

#[test]
fn memory_does_not_grow_with_the_trace() {
    let mut child = pcc("sim --policy lru,pcc,gain,arc,2q,lirs --blocks 1000")
        .spawn()
        .unwrap();
    let mut stdin = std::io::BufWriter::new(child.stdin.take().unwrap());
    writeln!(stdin, "pid,signature,file,offset,length").unwrap();
    let mut peak_kib_after = |rows: std::ops::Range<u64>| -> u64 {
        rows.for_each(|row| writeln!(stdin, "{},{},{row},0,1", row / 10, row / 100).unwrap());
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    };
    let (early, late) = (
        peak_kib_after(0..400_000),
        peak_kib_after(400_000..1_200_000),
    );
    drop(stdin);
    assert!(child.wait().unwrap().success());
    assert!(late < early + 2048, "{early} KiB, then {late} KiB");
}

#[test]
fn what_cannot_fit_under_ulimit_v_is_refused_in_one_line() {
    let huge = "0 16000000 0 0\n";
    for (flags, trace, cause) in [
        ("", huge, "line 1: one request for over"),
        ("-p lru -b 16000000", huge, "line 1: one request for over"),
        ("-p pcc -b 1073741824", "1\n", "out of memory"),
    ] {
        let script = format!("ulimit -v 400000; printf '{trace}' | \"$0\" sim {flags}");
        let mut shell = std::process::Command::new("sh");
        let output = shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_pcc")])
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{message}");
        assert!(
            message.contains(cause) && message.lines().count() == 1,
            "{message}"
        );
    }
}

#[test]
fn reads_only_leaves_out_writes_and_refuses_what_may_be_one() {
    let trace = "device_id,opcode,offset,length\n0,R,8192,8192\n1,R,8192,8192\n2,W,8192,8192\n";
    let lines = json_lines(&mut pcc("sim -p lru -b 4 --reads-only --json"), trace);
    assert_eq!(
        [column(&lines, "references"), column(&lines, "hits")],
        [[2], [0]]
    );
    for command in ["sim", "trace convert"] {
        for (flag, code) in [("", 0), ("--reads-only", 1)] {
            let output = run(
                &mut pcc(&format!("{command} {flag}")),
                trace.replace('W', "X"),
            );
            assert_eq!(output.status.code(), Some(code));
            assert!(String::from_utf8_lossy(&output.stderr).contains("\"X\""));
        }
    }
}

#[test]
fn arcs_published_traces_are_read_to_their_end() {
    let Some(folder) = shared_traces() else {
        return;
    };
    for (name, requests) in [("OLTP", 914_145), ("P3", 238_578), ("P12", 547_147)] {
        let trace = folder.join(format!("arc/{name}.lis.zst"));
        let lines = json_lines(pcc("trace info --json").arg(trace), "");
        assert_eq!(column(&lines, "requests"), [requests], "{name}");
    }
}
