//! The public trace sets and the tracers' logs, with rows made up after each one's description.

use std::io::Cursor;

use pcc_trace::{Error, References, Trace};

const ALIBABA: &str = include_str!("fixtures/alibaba.csv");
const TENCENT: &str = include_str!("fixtures/tencent.csv");
const SYSTOR: &str = include_str!("fixtures/systor.csv");
const SPC: &str = include_str!("fixtures/spc.csv");
const TWITTER: &str = include_str!("fixtures/twitter.csv");
const BLKPARSE: &str = include_str!("fixtures/blkparse.txt");
const IOLOG: &str = include_str!("fixtures/iolog.txt");
const STRACE: &str = include_str!("fixtures/strace.txt");

#[derive(Debug, PartialEq)]
struct Reading {
    form: &'static str,
    /// Each as `operation file start+length`.
    requests: Vec<String>,
    warning: String,
}

fn open(bytes: impl AsRef<[u8]>) -> Result<Trace, Error> {
    Trace::open(Cursor::new(bytes.as_ref().to_vec()))
}

fn try_read(bytes: impl AsRef<[u8]>) -> Result<Reading, Error> {
    let (mut trace, mut without_notes) = (open(&bytes)?, open(&bytes)?);
    trace.keep_notes();
    let mut requests = Vec::new();
    while let Some(request) = trace.next_request()? {
        // Plain rows then take a quicker way.
        assert_eq!(without_notes.next_request()?, Some(request));
        let note = trace.notes().unwrap().files.get(&request.file);
        let file = note.map_or(request.file.to_string(), |it| {
            String::from_utf8_lossy(&it.path).into()
        });
        let operation = if request.is_write { "W" } else { "R" };
        requests.push(format!(
            "{operation} {file} {}+{}",
            request.start, request.length
        ));
    }
    let warning = trace.warning().unwrap_or_default();
    Ok(Reading {
        form: trace.form_name(),
        requests,
        warning,
    })
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> Reading {
    try_read(bytes).unwrap()
}

#[track_caller]
fn assert_reads(text: &str, form: &'static str, requests: &[&str], warning: &str) {
    let requests = requests.iter().map(ToString::to_string).collect();
    assert_eq!(
        read(text),
        Reading {
            form,
            requests,
            warning: warning.into()
        }
    );
}

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    let message = try_read(text).unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

fn reads_only(text: &str) -> Result<Vec<(u64, u64)>, Error> {
    let mut batch = Vec::new();
    References::new(open(text)?, None, true).fill(&mut batch, 100)?;
    Ok(batch.iter().map(|it| (it.file.0, it.block.0)).collect())
}

#[test]
fn alibaba_has_bytes_on_devices() {
    let requests = ["R 0 8192+8192", "R 1 8192+8192", "W 2 126703640576+4096"];
    assert_reads(ALIBABA, "Alibaba", &requests, "");
    let headed = format!("device_id,opcode,offset,length,timestamp\n{ALIBABA}");
    assert_reads(
        &headed,
        "CSV",
        &requests,
        "ignored the column \"timestamp\"",
    );
    let uses = reads_only(&headed).unwrap();
    assert!(uses.len() == 2 && uses[0] != uses[1], "{uses:?}");
}

#[test]
fn tencent_has_sectors_and_1_for_a_write() {
    let requests = ["R 1063 8192+4096", "W 1063 16384+8192", "R 1064 8192+512"];
    assert_reads(TENCENT, "Tencent CBS", &requests, "");
    let headed = format!("Timestamp,Offset,Size,IOType,VolumeID\n{TENCENT}");
    assert_eq!(read(headed).requests, requests);
    assert_refused(
        &format!("{TENCENT}1538323202,8,8,2,1\n"),
        "line 4: the operation \"2\"",
    );
}

#[test]
fn systor_has_luns_and_requests_without_a_response() {
    let requests = ["R 0 8192+4096", "W 4 8192+16384", "R 4 0+512"];
    let warning = "ignored the columns \"Timestamp\", \"Response\"; \
        requests that got no response were left out (1, from line 4)";
    assert_reads(SYSTOR, "CSV", &requests, warning);
    assert_eq!(reads_only(SYSTOR).unwrap().len(), 2);
    assert_eq!(read(SYSTOR.split_once('\n').unwrap().1).requests, requests);
}

#[test]
fn an_lba_is_a_sector_only_beside_an_asu() {
    let requests = ["R 0 8192+8192", "W 1 8192+512", "R 0 16384+4096"];
    assert_reads(SPC, "SPC", &requests, "");
    assert_eq!(read(SPC.replace("\n", ",optional\n")).requests, requests);
    assert_eq!(
        read(format!("ASU,LBA,Size,Opcode,Timestamp\n{SPC}")).requests,
        requests
    );
    assert_reads(
        "LBA,Size\n16,8192\n",
        "CSV",
        &["R 0 16+1"],
        "ignored the column \"Size\"",
    );
}

#[test]
fn each_of_twitters_keys_is_a_block() {
    let Reading {
        form,
        requests,
        warning,
    } = read(TWITTER);
    assert_eq!(
        (form, &*warning),
        ("Twitter", "discards were left out (1, from line 4)")
    );
    let [first, other, set, again] = &requests[..] else {
        panic!("{requests:?}")
    };
    assert!(first == again && first != other && first.ends_with("+1"));
    assert_eq!(*set, other.replace('R', "W"));
    let header = "timestamp,anonymized key,key size,value size,client id,operation,TTL";
    assert_eq!(read(format!("{header}\n{TWITTER}")).requests, requests);
}

#[test]
fn a_request_counts_once_among_blkparses_events() {
    let requests = ["R 8,0 8192+4096", "W 8,16 8192+8192", "R 8,0 12288+4096"];
    let warning = "operations that move no data were left out (1, from line 7); \
        discards were left out (1, from line 8)";
    assert_reads(BLKPARSE, "blkparse", &requests, warning);
    let without = |text: &str, action| -> String {
        text.split_inclusive('\n')
            .filter(|line| !line.contains(action))
            .collect()
    };
    let issued = without(BLKPARSE, " Q ");
    assert_eq!(read(&issued).requests, ["R 8,0 8192+4096"]);
    assert_eq!(read(without(&issued, " D ")).requests, ["R 8,0 8192+4096"]);
    assert_eq!(
        read(BLKPARSE.replace("CPU0 (sda):", "cat (700)")).requests,
        requests
    );
    assert_refused("8,0 0 1 0.1 7 Q R 16 +\n", "lacks its `sector + count`");
    assert_refused("8,0 0 1 0.1 7 Q R 16 + 8 [a]\n8,0 0\n", "line 2");
}

#[test]
fn an_iolog_is_read_with_and_without_times() {
    let requests = [
        "R /data/a 0+4096",
        "W /data/b 8192+512",
        "R /data/a 65536+4096",
    ];
    let warning = "operations that move no data were left out (1, from line 8); \
        discards were left out (1, from line 9)";
    assert_reads(IOLOG, "fio iolog", &requests, warning);
    let old = "fio version 2 iolog\na b add\na b open\na b wait 100 0\na b read 5 6\na b close\n";
    assert_reads(old, "fio iolog", &["R a b 5+6"], "");
    assert_refused("fio version 4 iolog\n", "version \"4\"");
    assert_refused("fio version 2 iolog\na read 5\n", "line 2");
}

#[test]
fn straces_reads_get_their_file_and_offset_from_the_calls_before() {
    let requests = [
        "R /data/a, b 0+4096",
        "R /data/a, b 20000+100",
        "R /data/a, b 4096+10",
        "R /data/a, b 4106+20",
        "W /data/out 7+6",
        "R /data/a, b 9000+30",
        "W /data/out 0+30",
        "R /data/a, b 9030+5",
    ];
    assert_reads(STRACE, "strace", &requests, "");
}

#[test]
fn straces_flags_and_its_stderr_change_nothing() {
    let calls = [
        "open(\"/caf\\303\\251\", O_RDONLY) = 3",
        "read(3, \"\\\"\", 9) = 9 <0.000011>",
    ];
    for prefix in [
        "",
        "7  ",
        "[pid     7] ",
        "7<cat> ",
        "10:01:02 ",
        "7 1700000000.000100 ",
        "     0.000100 ",
        "10:01:02.000100 (+     0.000100) [ 257] [00007f0000000010] ",
    ] {
        let log: String = calls
            .iter()
            .map(|call| format!("{prefix}{call}\n"))
            .collect();
        assert_reads(&log, "strace", &["R /café 0+9"], "");
    }
    let stderr = "open(\"a\", O_RDONLY) = 3
clone(child_stack=NULL, flags=SIGCHLDstrace: Process 8 attached
, child_tidptr=0x7f00) = 8
[pid     8] close(3) = 0
[pid     7] read(3, \"\", 9) = 9
[pid     8] +++ exited with 0 +++
read(3, \"\", 9) = 9
% time     seconds  usecs/call     calls    errors syscall
100.00    0.000010           5         2           read
";
    assert_reads(stderr, "strace", &["R a 0+9", "R a 9+9"], "");
}

#[test]
fn what_an_strace_log_lacks_is_said() {
    for (log, requests, warning) in [
        (
            "pread64(3</a>, \"\", 9, 5) = 9\nread(4<pipe:[7]>, \"\", 9) = 9",
            &["R /a 5+9"][..],
            "",
        ),
        (
            "read(3</a>, \"\", 9) = 9",
            &["R /a 0+9"],
            "taken to start at offset 0",
        ),
        (
            "pread64(3, \"\", 9, 5) = 9",
            &["R descriptor 3 of process 0 5+9"],
            "strace -y",
        ),
        ("read(3, \"\", 9) = 9", &[], "unknown origin"),
        (
            "open(\"a\", O_WRONLY|O_APPEND) = 3\nwrite(3, \"\", 9) = 9",
            &[],
            "appending",
        ),
        ("io_submit(0x7f00, 1, [{}]) = 1", &[], "AIO"),
    ] {
        let reading = read(log);
        assert_eq!(reading.requests, requests, "{log}");
        assert!(reading.warning.contains(warning), "{reading:?}");
        assert_eq!(
            reading.warning.is_empty(),
            warning.is_empty(),
            "{reading:?}"
        );
    }
    assert_refused(
        "close(3) = 0\nread(3, \"ab",
        "line 2: \"read(3, \\\"ab\" is cut short",
    );
    assert_refused("close(3) = 0\nHello, world\n", "its -o keeps");
}

#[test]
fn operations_are_known_by_their_usual_names() {
    let trace = |name: &str| format!("block,op\n1,{name}\n");
    for (names, expected) in [
        ("R RA RM rs READ pread64 get 28 0x88", &["R 0 1+1"][..]),
        ("W WS FWFS wsm Write pwrite64 writev set 2A", &["W 0 1+1"]),
        ("D DS discard TRIM 42 FF N flush fsync close", &[]),
    ] {
        for name in names.split(' ') {
            let reading = read(trace(name));
            assert_eq!(reading.requests, expected, "{name}");
            assert_eq!(
                reading.warning.contains("left out"),
                expected.is_empty(),
                "{name}"
            );
            assert!(reads_only(&trace(name)).is_ok(), "{name}");
        }
    }
    for name in ["1", "0", "RW", "rename", ""] {
        let warning = format!("unknown operations were taken as reads (1, from line 2): {name:?}");
        assert_reads(&trace(name), "CSV", &["R 0 1+1"], &warning);
        let refusal = reads_only(&trace(name)).unwrap_err().to_string();
        assert!(refusal.starts_with(&format!("line 2: the operation {name:?} is unknown")));
    }
}

#[test]
fn a_file_may_be_a_name_but_not_a_spoilt_number() {
    let text = "file,offset,length\n/a/b,0,1\n7,0,1\n1.db,0,1\ne1,0,1\n";
    assert_reads(
        text,
        "CSV",
        &["R /a/b 0+1", "R 7 0+1", "R 1.db 0+1", "R e1 0+1"],
        "",
    );
    for spoilt in ["1.8E+19", "-3", "", "#N/A"] {
        assert_refused(
            &format!("offset,length,file\n0,1,{spoilt}\n"),
            "line 2: the file",
        );
    }
}

#[test]
fn columns_of_numbers_are_not_taken_for_a_form_that_they_do_not_fit() {
    assert_eq!(read("5 2 0 0\n9 1 0 0\n").requests, ["R 0 5+2", "R 0 9+1"]);
    for arc in ["5 2 10 70\n9 1 3 71\n", "5 2 0 3\n9 1 0 8"] {
        assert_eq!(read(arc).requests, ["R 0 5+2", "R 0 9+1"]);
    }
    for other in [
        "1 7 8192 4096\n",
        "1 7 0 4096\n1 8 0 4096\n",
        "1 8 512 0\n2 9 512 1\n3 5 512 0\n",
    ] {
        assert_refused(
            other,
            "line 1: these rows of four numbers do not fit ARC's form",
        );
    }
    assert_refused("1,1,1,0,4096\n", "is not a block number");
    assert_refused(&format!("when,where,extent,kind,who\n{TENCENT}"), "line 1");
}

const ALL: [&str; 8] = [
    ALIBABA, TENCENT, SYSTOR, SPC, TWITTER, BLKPARSE, IOLOG, STRACE,
];

#[test]
fn each_form_as_people_save_it_gives_the_clean_requests() {
    for clean in ALL {
        let mut saved: Vec<Vec<u8>> = vec![
            format!("\u{feff}{}", clean.replace('\n', "\r\n")).into(),
            clean.replace('\n', "\r").into(),
            clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            format!(
                "Trace of Monday\n\n# a comment\n{}",
                clean.replace('\n', " \n\n")
            )
            .into(),
            zstd::encode_all(clean.trim_end().as_bytes(), 1).unwrap(),
        ];
        if ALL[..5].contains(&clean) {
            saved.extend([";", "\t", " , "].map(|separator| clean.replace(',', separator).into()));
        }
        for (index, bytes) in saved.iter().enumerate() {
            assert_eq!(
                read(bytes).requests,
                read(clean).requests,
                "change {index} of {clean}"
            );
        }
    }
}

#[test]
fn damaged_text_is_read_or_refused_in_one_clean_line() {
    let tokens = [
        "\"",
        ",",
        "\n",
        " ",
        "<",
        ">",
        "(",
        ")",
        "]",
        "\\",
        "\x1b",
        "18446744073709551615",
    ];
    let mut refused = 0;
    for seed in 0..8000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = Vec::from(ALL[random.usize(..ALL.len())]);
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            let end = bytes.len().min(at + random.usize(..6));
            bytes.splice(at..end, tokens[random.usize(..tokens.len())].bytes());
        }
        let outcome = try_read(&bytes);
        refused += u32::from(outcome.is_err());
        let message = outcome.map_or_else(|error| error.to_string(), |it| it.warning);
        assert!(
            message.len() < 1000 && !message.contains(char::is_control),
            "{seed}: {message:?}"
        );
    }
    assert!((800..7200).contains(&refused), "{refused} were refused");
}

#[test]
fn a_damaged_first_row_is_refused_with_its_flaw_and_never_skipped_as_a_title() {
    assert_refused(
        &TWITTER.replacen("get", "get.", 1),
        "the next line is in the Twitter form",
    );
    assert_refused(
        &ALIBABA.replacen("8192", "n/a", 1),
        "but the offset \"n/a\" is not",
    );
    assert_refused(
        &SPC.replace(',', ";").replace(";8192;", ";8.192;"),
        "the length \"8.192\"",
    );
    assert_refused(
        "0;R;8.192;512;7\n",
        "the field \"8.192\" is not a whole number in plain digits",
    );
}

#[test]
fn a_name_survives_a_decimal_point_and_a_key_its_commas() {
    let uses = reads_only("3,R,0,1,7\n3.0,R,0,1,8\n").unwrap();
    assert_eq!(uses[0], uses[1]);
    let uses = reads_only("0,a,1,1,1,get,0\n0,a,b,3,1,1,get,0\n0,\"a,b\",3,1,1,get,0\n").unwrap();
    assert!(uses[0] != uses[1] && uses[1] == uses[2], "{uses:?}");
}
