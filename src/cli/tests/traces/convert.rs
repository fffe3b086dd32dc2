//! `pcc trace`

use pcc_trace::native::{Record, Way};
use serde_json::json;

use crate::support::*;

fn recording() -> Vec<u8> {
    let notes = [
        Record::Program {
            name: b"\x1b[2Jcat",
        },
        Record::File {
            id: 7,
            path: b"/a\n\xff",
            size: 1 << 20,
        },
        Record::Unseen {
            file: 9,
            bytes: 500,
            way: Way::Mmap,
        },
    ];
    native(
        notes
            .into_iter()
            .chain([read(1, 7, 2), read(2, 8, 0), read(1, 7, 3), read(1, 7, 2)]),
    )
}

#[test]
fn print_shows_names_as_text() {
    let printed = text(&mut pcc("trace print"), recording());
    let words: Vec<_> = printed.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(
        words,
        [
            "1",
            r"\x1b[2Jcat",
            "0000000000000001",
            "read",
            "8192",
            "4096",
            r"/a\n\xff"
        ]
    );
    assert_eq!(
        json_lines(&mut pcc("trace print --json"), recording())[0]["path"],
        "/a\n\\xff"
    );
}

#[test]
fn info_counts_what_a_trace_holds() {
    let expected = json!({
        "form": "pcc", "requests": 4, "bytes": 16384, "block_size": 4096, "references": 4, "blocks": 3,
        "processes": 1, "files": 2, "signatures": 2, "unseen_bytes": { "mmap": 500 },
    });
    assert_eq!(
        json_lines(&mut pcc("trace info --json"), recording()),
        [expected]
    );
}

#[test]
fn oracle_general_has_ids_sizes_and_next_accesses() {
    let bytes = stdout(&mut pcc("trace convert --to oracleGeneral"), recording());
    let records: [(u32, u64, i64); 4] = [(1, 2, 4), (2, 4, -1), (3, 3, -1), (4, 2, -1)];
    let encode = |(time, id, next): (u32, u64, i64)| {
        [
            &time.to_le_bytes()[..],
            &id.to_le_bytes(),
            &4096u32.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    };
    assert_eq!(bytes, records.map(encode).concat());
}

#[test]
fn a_converted_trace_replays_as_the_original() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let recording =
        native((0..3000).map(|_| read(random.u64(..3), random.u64(..3), random.u64(..30))));
    let msr = "1,a,0,Read,0,9000,1\n1,a,0,Read,8999,1,1\n1,b,0,Write,0,1,1\n1,a,0,Read,0,1,1\n";
    for original in [&recording, msr.as_bytes(), b"0 30 0 1\n29 5 0 2\n3 3 0 3\n"] {
        let mut sim = pcc("sim --policy lru,arc,opt --blocks 20 --block-size 4K --json");
        let counts = |lines: Vec<_>| (column(&lines, "hits"), column(&lines, "misses"));
        let expected = counts(json_lines(&mut sim, original));
        for name in ["t.csv", "t.csv.gz", "t.oracleGeneral.bin.zst"] {
            let path = folder.path().join(name);
            stdout(pcc("trace convert --block-size 4K -o").arg(&path), original);
            assert_eq!(
                counts(json_lines(&mut sim, std::fs::read(path).unwrap())),
                expected,
                "{name}"
            );
        }
    }
}

#[test]
fn a_failed_conversion_leaves_the_old_output() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.csv");
    std::fs::write(&path, "old").unwrap();
    assert_eq!(
        run(pcc("trace convert -o").arg(&path), "1\nbad\n")
            .status
            .code(),
        Some(1)
    );
    assert_eq!(std::fs::read_to_string(path).unwrap(), "old");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_closed_pipe_ends_output_in_silence() {
    for arguments in ["trace print", "trace convert", "trace info", "sim"] {
        let (_, closed) = std::io::pipe().unwrap();
        let output = run(pcc(arguments).stdout(closed), block_list(0..20_000));
        assert_eq!(
            (output.status.code(), output.stderr),
            (Some(0), vec![]),
            "{arguments}"
        );
    }
}
