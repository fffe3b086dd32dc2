//! Code written against release 0.1.0 keeps compiling.
//!
//! Structs are built and taken apart, and enums matched, with no `..` or `_`: a new field or variant
//! would break such a user too.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::{self, Cursor};

use pcc_policy::Reference;
use pcc_trace::native::{Chunk, Frame, Read, Record, VERSION, Way};
use pcc_trace::{
    DEFAULT_BLOCK_SIZE, Error, FileNote, Form, MAX_BLOCKS_PER_REQUEST, ModuleNote, Notes, Place,
    References, Request, Shape, Trace, Unit, oracle,
};

fn is_value<T: Copy + Debug + Eq + Send + Sync>() {}
fn is_owned<T: Clone + Debug + Eq + Send + Sync>() {}
fn has_default<T: Default>() {}
fn is_ordered<T: Ord>() {}
fn is_error<T: std::error::Error + From<io::Error> + Send + Sync>() {}
fn is_send<T: Send>() {}

const _: fn() = || {
    is_value::<(Record, Read, Frame, Way, Request, Unit, Form, Shape, Place)>();
    is_owned::<(Notes, FileNote, ModuleNote)>();
    has_default::<(Chunk, Read, Frame, Request, Notes)>();
    is_ordered::<Way>();
    is_error::<Error>();
    is_send::<(Chunk, Trace, References)>();
    let _: (u8, u64, u64) = (VERSION, DEFAULT_BLOCK_SIZE, MAX_BLOCKS_PER_REQUEST);
    let _: [Way; 5] = Way::ALL;
    let _: fn(u32, u64, u32, Option<u64>) -> [u8; oracle::RECORD_BYTES] = oracle::encode;
};

const _: fn(Way, Unit, Form, Place, Record) = |way, unit, form, place, record| {
    let (Way::Other | Way::Mmap | Way::KernelCopy | Way::Direct | Way::Unhooked) = way;
    let (Unit::Blocks | Unit::Bytes) = unit;
    let (Form::Native | Form::BlockList | Form::Lis | Form::Msr | Form::Csv | Form::OracleGeneral) =
        form;
    let _: [&'static str; 2] = [way.name(), form.name()];
    let _: u64 = match place {
        Place::Whole => 0,
        Place::Line(at) | Place::Record(at) | Place::Byte(at) => at,
    };
    match record {
        Record::Read(Read {
            signature,
            file,
            stream,
            offset,
            length,
        }) => {
            let _: ([u64; 4], u32) = ([signature, file, offset, length], stream);
        }
        Record::Program { name } => _ = name as &[u8],
        Record::File { id, path, size } => {
            let _: (u64, &[u8], u64) = (id, path, size);
        }
        Record::Module { id, path, build_id } => {
            let _: (u32, &[u8], &[u8]) = (id, path, build_id);
        }
        Record::CallSite { signature, frames } => {
            let Frame { module, offset } = frames[0];
            let _: (u64, u32, u32) = (signature, module, offset);
        }
        Record::Unseen { file, bytes, way } => {
            let _: (u64, u64, Way) = (file, bytes, way);
        }
    }
};

const _: fn(Notes, Error) = |notes, Error { place, cause }| {
    let _: (Place, String) = (place, cause);
    let _: BTreeMap<Way, u64> = notes.unseen_by_way();
    let Notes {
        programs,
        files,
        modules,
        call_sites,
        unseen,
    } = notes;
    let _: (BTreeMap<u32, Vec<u8>>, BTreeMap<u64, Vec<Frame>>) = (programs, call_sites);
    let _: BTreeMap<(Way, u64), u64> = unseen;
    let FileNote { path, size } = &files[&0u64];
    let _: (&Vec<u8>, &u64) = (path, size);
    let ModuleNote { path, build_id } = &modules[&0u32];
    let _: [&Vec<u8>; 2] = [path, build_id];
};

#[test]
fn a_program_of_the_release_records_and_reads() -> Result<(), Error> {
    let mut chunk = const { Chunk::new() };
    assert!(chunk.push(&Record::Program { name: b"forgotten" }));
    chunk.clear();
    assert!(chunk.is_empty());
    let read = Read {
        signature: 1,
        file: 2,
        stream: 3,
        offset: 4096,
        length: 5000,
    };
    chunk.push_or_flush(
        &Record::Read(read),
        7u32,
        4096u32,
        |_: &[u8]| unreachable!(),
    );
    let bytes: Vec<u8> = chunk.finish(7u32, 4096u32).into();

    let mut trace = Trace::open(Cursor::new(bytes.clone()))?;
    let shape = Shape {
        form: Form::Native,
        unit: Unit::Bytes,
        has_processes: true,
        has_streams: true,
        has_writes: false,
        block_size: Some(4096u64),
    };
    assert_eq!(trace.shape(), shape);
    trace.keep_notes();
    let request = Request {
        pid: 7u32,
        signature: 1u64,
        file: 2u64,
        stream: 3u32,
        start: 4096u64,
        length: 5000u64,
        is_write: false,
    };
    assert_eq!(trace.next_request()?, Some(request));
    assert!(matches!(trace.place(), Place::Byte(_)));
    assert_eq!(trace.warning(), None::<String>);
    assert_eq!(trace.notes(), Some(&Notes::default()));

    let mut references = References::new(Trace::open(Cursor::new(bytes))?, None::<u64>, false);
    let mut batch: Vec<Reference> = Vec::new();
    references.fill(&mut batch, 10usize)?;
    assert_eq!(batch.len(), 2);
    let totals: [u64; 3] = [
        references.block_size(),
        references.requests(),
        references.bytes(),
    ];
    assert_eq!(totals, [4096, 1, 5000]);
    assert_eq!(references.trace().shape(), shape);
    assert_eq!(references.into_trace().into_notes(), Notes::default());
    Ok(())
}
