//! Traces that others made, as they are published and as people save them.

use std::io::{Cursor, Write};

use pcc_trace::native::{Chunk, Read, Record};
use pcc_trace::{Error, References, Trace, oracle};

/// A reference's file and block.
type Use = (u64, u64);

fn references(bytes: impl AsRef<[u8]>) -> Result<References, Error> {
    Ok(References::new(
        Trace::open(Cursor::new(bytes.as_ref().to_vec()))?,
        None,
        false,
    ))
}

fn uses(bytes: impl AsRef<[u8]>) -> Result<Vec<Use>, Error> {
    let mut batch = Vec::new();
    references(bytes)?.fill(&mut batch, 10_000)?;
    Ok(batch
        .iter()
        .map(|reference| (reference.file.0, reference.block.0))
        .collect())
}

fn blocks(bytes: impl AsRef<[u8]>) -> Vec<u64> {
    uses(bytes)
        .unwrap()
        .into_iter()
        .map(|(_, block)| block)
        .collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

const LIST: &str = "5\n5\n*\n\n7";
const LIS: &str = "10 3 0 1\n4 1 0 2\n";
const MSR: &str =
    "128166372003061629,hm,0,Read,8192,16384,1331\n128166372016382155,hm,0,Write,20000,512,98\n";
const CLOUD_PHYSICS: &str =
    "version,time,op,size,lbn\n1,5633898,2a,65536,42\n1,5633898,28,512,42\n";
const SIGNED: &str = "pid,signature,file,offset,length\n1,1,1,0,100\n1,2,2,0,1\n1,1,1,100,9000\n2,1,1,9000,1\n1,1,1,0,0\n";

fn oracle_general() -> Vec<u8> {
    [(9, Some(3)), (4, None), (9, Some(i64::MAX as u64))]
        .iter()
        .flat_map(|&(id, next)| oracle::encode(0x0008_8b1f, id, 512, next))
        .collect()
}

#[test]
fn each_form_is_told_from_its_content() {
    assert_eq!(blocks(LIST), [5, 5, 7]);
    assert_eq!(blocks(LIS), [10, 11, 12, 4]);
    assert_eq!(blocks(MSR), [1, 2, 2]);
    assert_eq!(blocks(CLOUD_PHYSICS), [42, 42]);
    // Its first time has the bytes of gzip's magic number.
    assert_eq!(blocks(oracle_general()), [9, 4, 9]);
}

#[test]
fn a_process_that_reads_on_in_one_block_references_it_once() {
    assert_eq!(uses(SIGNED).unwrap(), [(1, 0), (2, 0), (1, 1), (1, 1)]);
    assert_eq!(
        blocks("pid,file,offset,length,stream\n1,1,0,9,1\n1,1,9,9,1\n1,1,0,9,2\n"),
        [0, 0]
    );
}

#[test]
fn each_disk_of_an_msr_trace_is_a_file() {
    let found = uses("1,hm,0,Read,0,1,1\n1,hm,1,Read,0,1,1\n1,hm,0,Read,0,1,1\n").unwrap();
    assert!(found[0] != found[1] && found[0] == found[2]);
}

#[test]
fn a_file_as_people_save_it_gives_the_clean_result() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    for clean in [LIST, LIS, MSR, CLOUD_PHYSICS, SIGNED] {
        let each_line =
            |change: fn(&str) -> String| clean.lines().map(change).collect::<String>().into_bytes();
        let saved = [
            format!("\u{feff}{clean}").into(),
            utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}Größe 📈\n{clean}"), u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace(',', ";").into(),
            clean.replace([',', ' '], "\t").into(),
            clean.replace(',', " , ").into(),
            format!("\n\n{}\n,,,,\n\x1a", clean.replace('\n', "\n \n")).into(),
            format!("Block trace of host 7, 2024-05-01\n\n{clean}").into(),
            format!("2024 block trace\n# a comment\n{clean}").into(),
            format!("sep=;\n{}", clean.replace(',', ";")).into(),
            each_line(|line| format!("  {line} \n")),
            gzip(clean.as_bytes()),
            [gzip(&clean.as_bytes()[..3]), gzip(&clean.as_bytes()[3..])].concat(),
            zstd::encode_all(&utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes)[..], 1).unwrap(),
        ];
        for (index, bytes) in saved.iter().enumerate() {
            assert_eq!(
                uses(bytes).unwrap(),
                uses(clean).unwrap(),
                "change {index} of {clean:?}"
            );
        }
    }
}

#[test]
fn columns_are_found_by_name_in_any_case_and_order() {
    let shuffled = "\"Length\";Note;OFFSET; File ;PID;\n\"9000\";\"a;\"\"b\"\"\";0x2000;3.0;1;\n";
    assert_eq!(uses(shuffled).unwrap(), [(3, 1), (3, 2)]);
    assert_eq!(blocks(format!("# {CLOUD_PHYSICS}")), [42; 2]);
    assert_eq!(blocks(CLOUD_PHYSICS.repeat(2)), [42; 4]);
}

#[test]
fn bad_input_is_refused_with_its_line_and_cause() {
    let signed =
        |row: &str| format!("pid,signature,file,offset,length\r\n\r\n{row}\r\n").into_bytes();
    let cases: [(Vec<u8>, &str); 21] = [
        (
            "a\tb\tc\td\n1\t2\t3\t4\n".into(),
            r#"line 1: "a\tb\tc\td" is not a block number"#,
        ),
        ("time,lbn\n1,5\nTotal,5\n".into(), "line 3: a row of totals"),
        (
            "1\n#REF!\n".into(),
            "line 2: the block \"#REF!\" is not a whole number",
        ),
        ("".into(), "the trace is empty"),
        (
            "1\n2\nx3\n".into(),
            "line 3: the block \"x3\" is not a whole number",
        ),
        ("1\n-2\n".into(), "line 2: the block \"-2\" is negative"),
        (
            "1\n2 3\n".into(),
            "line 2: the block \"2 3\" is not a whole number",
        ),
        ("12x\n2\n".into(), "line 1: \"12x\" is not a block number"),
        (
            "1,2,3,4,5\n".into(),
            "line 1: \"1,2,3,4,5\" is not a block number",
        ),
        (
            "pid,signature,file,offset\n".into(),
            "line 1: the header lacks a column",
        ),
        (
            "lbn,lbn\n1,2\n".into(),
            "line 1: the header has two columns named lbn",
        ),
        (signed("1,1,1,0"), "line 3: \"1,1,1,0\" has 4 fields"),
        (signed("1,1,1,,5"), "line 3: the offset \"\" is empty"),
        (
            signed("1,1.8E+19,1,0,5"),
            "line 3: the signature \"1.8E+19\" is not a whole number in plain digits",
        ),
        (
            signed("1,1,1,18446744073709551615,2"),
            "line 3: the range ends past",
        ),
        (
            "0 9000000000 0 1\n".into(),
            "line 1: one request for 9000000000 blocks",
        ),
        (
            "1".repeat(100_000).into(),
            "line 1: the line is longer than",
        ),
        (
            oracle_general()[..60].into(),
            "record 3: the trace ends after 12",
        ),
        (
            gzip(SIGNED.as_bytes())[..30].into(),
            "the gzip data is damaged or cut short",
        ),
        (gzip(&gzip(LIST.as_bytes())), "there is gzip data inside"),
        (vec![0; 100], "not a trace"),
    ];
    for (bytes, expected) in cases {
        let message = uses(bytes).unwrap_err().to_string();
        assert!(
            message.starts_with(expected),
            "{message:?} should start with {expected:?}"
        );
    }
}

#[test]
fn mutated_traces_are_read_or_refused_in_one_clean_line() {
    let mut chunk = Chunk::new();
    assert!(chunk.push(&Record::File {
        id: 1,
        path: b"/a",
        size: 9
    }));
    assert!(chunk.push(&Record::CallSite {
        signature: 1,
        frames: &[Default::default(); 3]
    }));
    assert!((0..9).all(|n| chunk.push(&Record::Read(Read {
        signature: n,
        file: n / 2,
        stream: 0,
        offset: n << 20,
        length: 9
    }))));
    let mut seeds = [LIST, LIS, MSR, CLOUD_PHYSICS, SIGNED]
        .map(Vec::from)
        .to_vec();
    seeds.extend([
        chunk.finish(1, 4096).into(),
        oracle_general(),
        gzip(SIGNED.as_bytes()),
    ]);
    seeds.push(zstd::encode_all(LIS.as_bytes(), 1).unwrap());
    seeds.push(SIGNED.encode_utf16().flat_map(u16::to_le_bytes).collect());
    let tokens: [&[u8]; 9] = [
        b"\"",
        b",",
        b"\n",
        b" ",
        b"0",
        b"18446744073709551615",
        b"\xff\xfe",
        b"\x1b",
        &[0xff; 10],
    ];

    let rounds = std::env::var("FUZZ_ROUNDS").map_or(20_000, |rounds| rounds.parse().unwrap());
    let mut refused = 0;
    for round in 0..rounds {
        let mut random = fastrand::Rng::with_seed(round);
        let mut bytes = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            let end = bytes.len().min(at + random.usize(..4));
            match random.u8(..5) {
                0 => bytes.truncate(at),
                1 => bytes.extend(&seeds[random.usize(..seeds.len())]),
                2 => bytes[at..end].fill(random.u8(..)),
                _ => drop(bytes.splice(
                    at..end,
                    tokens[random.usize(..tokens.len())].iter().copied(),
                )),
            }
        }
        if let Err(error) = uses(&bytes) {
            let message = error.to_string();
            assert!(
                message.len() < 1000 && !message.contains(char::is_control),
                "round {round}: {message:?}"
            );
            refused += 1;
        }
    }
    assert!(
        (rounds / 10..rounds * 9 / 10).contains(&refused),
        "{refused} of {rounds} were refused"
    );
}
