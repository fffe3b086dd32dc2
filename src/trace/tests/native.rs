//! What the recorder writes, the reader gives back.

use std::io::Cursor;

use pcc_trace::native::{Chunk, Frame, Read, Record, Way};
use pcc_trace::{Error, FileNote, Form, ModuleNote, Notes, Request, Trace};

fn read_all(bytes: &[u8]) -> Result<(Vec<Request>, Notes), Error> {
    let mut trace = Trace::open(Cursor::new(bytes.to_vec()))?;
    trace.keep_notes();
    let requests =
        std::iter::from_fn(|| trace.next_request().transpose()).collect::<Result<_, _>>()?;
    Ok((requests, trace.into_notes()))
}

fn record(pid: u32, records: impl IntoIterator<Item = Record<'static>>) -> Vec<u8> {
    let (mut chunk, mut bytes) = (Chunk::new(), Vec::new());
    for record in records {
        chunk.push_or_flush(&record, pid, 4096, |full| bytes.extend(full));
    }
    bytes.extend(chunk.finish(pid, 4096));
    bytes
}

fn record_reads(pid: u32, reads: &[Read]) -> Vec<u8> {
    record(pid, reads.iter().copied().map(Record::Read))
}

fn requests(pid: u32, reads: &[Read]) -> Vec<Request> {
    let request = |&Read {
                       signature,
                       file,
                       stream,
                       offset,
                       length,
                   }| Request {
        pid,
        signature,
        file,
        stream,
        start: offset,
        length,
        is_write: false,
    };
    reads.iter().map(request).collect()
}

/// Each field in turn repeats, is small, or is anything at all.
fn random_reads(seed: u64, count: usize) -> Vec<Read> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut vary =
        |old: u64| [old, old, random.u64(..100), random.u64(..), u64::MAX][random.usize(..5)];
    let mut read = Read::default();
    let next = |_| {
        read = Read {
            signature: vary(read.signature),
            file: vary(read.file),
            stream: vary(read.stream.into()) as u32,
            offset: vary(read.offset.wrapping_add(read.length)),
            length: vary(read.length) % 100_000,
        };
        read
    };
    (0..count).map(next).collect()
}

#[test]
fn any_reads_come_back_as_they_were_written() {
    for seed in 0..20 {
        let reads = random_reads(seed, 2000);
        assert_eq!(
            read_all(&record_reads(7, &reads)).unwrap().0,
            requests(7, &reads)
        );
    }
}

#[test]
fn a_scan_takes_little_more_than_a_byte_a_read() {
    let scan = |block: u64| {
        Record::Read(Read {
            signature: u64::MAX,
            file: u64::MAX / 3,
            stream: 1,
            offset: block * 4096,
            length: 4096,
        })
    };
    assert!(record(1, (0..100_000).map(scan)).len() < 120_000);
}

#[test]
fn a_trace_cut_anywhere_opens_up_to_its_last_whole_record() {
    let reads = random_reads(1, 120);
    let bytes = record_reads(7, &reads);
    let ends: Vec<_> = (1..=reads.len())
        .map(|count| record_reads(7, &reads[..count]).len())
        .collect();
    for cut in 1..=bytes.len() {
        let whole = ends.iter().filter(|&&end| end <= cut).count();
        assert_eq!(
            read_all(&bytes[..cut]).unwrap().0,
            requests(7, &reads[..whole]),
            "cut at {cut}"
        );
    }
}

#[test]
fn a_torn_write_does_not_hide_what_other_processes_wrote_after_it() {
    let (torn, later) = (random_reads(2, 20), random_reads(3, 3));
    let bytes = record_reads(7, &torn);
    for cut in 1..bytes.len() {
        let mut expected = read_all(&bytes[..cut]).unwrap().0;
        expected.extend(requests(8, &later));
        assert_eq!(
            read_all(&[&bytes[..cut], &record_reads(8, &later)].concat())
                .unwrap()
                .0,
            expected,
            "cut at {cut}"
        );
    }
}

#[test]
fn a_changed_byte_is_reported_and_never_replayed() {
    let reads = random_reads(4, 20);
    let bytes = record_reads(7, &reads);
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x10;
        // A length that grew looks like a cut, and loses nothing.
        if let Ok((found, _)) = read_all(&damaged) {
            assert!((10..12).contains(&at), "byte {at}");
            assert_eq!(found, requests(7, &reads));
        }
    }
}

#[test]
fn a_later_format_is_refused_by_its_version() {
    let mut bytes = record_reads(7, &random_reads(5, 3));
    bytes[8] = 2;
    assert_eq!(
        read_all(&bytes).unwrap_err().to_string(),
        "byte 0: the trace has format version 2, and this pcc reads up to 1"
    );
}

#[test]
fn notes_of_any_length_fit_in_a_chunk() {
    static LONG: [u8; 10_000] = [b'x'; 10_000];
    static DEEP: [Frame; 1000] = [Frame {
        module: u32::MAX,
        offset: u32::MAX,
    }; 1000];
    let records = [
        Record::Module {
            id: 1,
            path: &LONG,
            build_id: &LONG,
        },
        Record::CallSite {
            signature: 2,
            frames: &DEEP,
        },
        Record::File {
            id: 3,
            path: &LONG,
            size: u64::MAX,
        },
    ];
    let (_, notes) = read_all(&record(7, records)).unwrap();
    assert_eq!(
        (
            notes.modules[&1].path.len(),
            notes.modules[&1].build_id.len()
        ),
        (4096, 64)
    );
    assert_eq!(notes.call_sites[&2], DEEP[..256]);
    assert_eq!(notes.files[&3].path, LONG[..4096]);
}

#[test]
fn format_version_1_still_opens() {
    let bytes = include_bytes!("fixtures/version-1.pcctrace");
    let frames = [
        Frame {
            module: 9,
            offset: 0x1234,
        },
        Frame {
            module: 9,
            offset: 0x56,
        },
    ];
    let first = Read {
        signature: 0xfeed_face_cafe_beef,
        file: 77,
        stream: 1,
        offset: 0,
        length: 4096,
    };
    let reads = [
        first,
        Read {
            offset: 4096,
            ..first
        },
        Read {
            offset: 100,
            length: 1,
            ..first
        },
    ];
    let other = [Read {
        signature: 5,
        file: 78,
        stream: 2,
        offset: 1 << 40,
        length: 65536,
    }];
    let shape = Trace::open(&bytes[..]).unwrap().shape();
    assert_eq!((shape.form, shape.block_size), (Form::Native, Some(4096)));
    let (found, notes) = read_all(bytes).unwrap();
    assert_eq!(
        found,
        [requests(100, &reads), requests(101, &other)].concat()
    );
    let expected = Notes {
        programs: [(100, b"cscope".into())].into(),
        files: [(
            77,
            FileNote {
                path: b"/src/cscope.out".into(),
                size: 8192,
            },
        )]
        .into(),
        modules: [(
            9,
            ModuleNote {
                path: b"/usr/bin/cscope".into(),
                build_id: vec![0xab, 0xcd],
            },
        )]
        .into(),
        call_sites: [(first.signature, frames.into())].into(),
        unseen: [((Way::Mmap, 78), 3000)].into(),
    };
    assert_eq!(notes, expected);
}
