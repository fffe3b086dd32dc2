//! stdio reads, writes and closes by internal calls that no symbol interposes. It does make them
//! through a table of functions, and there we take their places.

mod dprintf;

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::FILE;
use pcc_cache::counters::Bypass;
use rustix::mm::{MprotectFlags, mprotect};

use super::bytes_of;
use super::descriptors::{closing, opened, replacing};
use super::read::into_buffer;
use crate::calls::hints::sought;
use crate::calls::write::{Change, Teller, change};
use crate::files::descriptor::{are_closes_seen, note_that_closes_are_seen};
use crate::runtime::process::Process;
use crate::runtime::symbols::loaded::is_glibc;
use crate::runtime::symbols::{Symbol, pthread_testcancel};
use crate::tiers::call::Start;

static TABLES: [Symbol; 2] = [
    Symbol::of_libc("_IO_file_jumps\0"),
    Symbol::of_libc("_IO_wfile_jumps\0"),
];
static READ: Symbol = Symbol::of_libc("_IO_file_read\0");
static WRITE: Symbol = Symbol::of_libc("_IO_file_write\0");
static SEEK: Symbol = Symbol::of_libc("_IO_file_seek\0");
static CLOSE: Symbol = Symbol::of_libc("_IO_file_close\0");
/// The position of the first of these four in a `struct _IO_jump_t`.
const FIRST_SLOT: usize = 14;

static WAS_TRIED: AtomicBool = AtomicBool::new(false);

/// The public start of glibc's `FILE`.
#[repr(C)]
struct Stream {
    _buffers: [usize; 14],
    number: c_int,
    flags2: c_int,
}

impl Stream {
    fn test_cancel(&self) {
        const NOT_CANCELLABLE: c_int = 2;
        if self.flags2 & NOT_CANCELLABLE == 0 {
            pthread_testcancel();
        }
    }
}

/// Calls one of glibc's own four, which all take a stream and up to two words.
fn original(function: &Symbol, stream: *mut Stream, first: usize, second: usize) -> isize {
    // SAFETY: `cover` found the function before it installed ours, and these are glibc's arguments.
    unsafe {
        std::mem::transmute::<*mut c_void, extern "C" fn(*mut Stream, usize, usize) -> isize>(
            function.address(),
        )(stream, first, second)
    }
}

fn number_of(stream: *mut Stream) -> c_int {
    // SAFETY: glibc, or a program that calls it, passes a valid stream.
    unsafe { (*stream).number }
}

extern "C" fn read_slot(stream: *mut Stream, buffer: *mut c_void, length: usize) -> isize {
    // SAFETY: glibc passes a valid stream.
    unsafe { (*stream).test_cancel() };
    into_buffer(number_of(stream), buffer, length, Start::Current, || {
        original(&READ, stream, buffer as usize, length)
    })
}

extern "C" fn write_slot(stream: *mut Stream, buffer: usize, length: usize) -> isize {
    // SAFETY: glibc passes a valid stream.
    unsafe { (*stream).test_cancel() };
    change(
        number_of(stream),
        Change::Write {
            length: length as u64,
        },
        || original(&WRITE, stream, buffer, length),
    )
}

extern "C" fn seek_slot(stream: *mut Stream, offset: usize, whence: usize) -> i64 {
    sought(
        number_of(stream),
        original(&SEEK, stream, offset, whence) as i64,
    )
}

extern "C" fn close_slot(stream: *mut Stream) -> c_int {
    let number = number_of(stream) as c_uint;
    closing(number, number, || original(&CLOSE, stream, 0, 0) as c_int)
}

/// The pages that the loader made read-only after relocating the module that holds `address`.
fn relro_around(address: usize) -> Option<Range<usize>> {
    type Search = (usize, Option<Range<usize>>);
    unsafe extern "C" fn visit(
        module: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a loaded module, and `search` is what we passed.
        let (module, headers, (address, found)) = unsafe {
            (
                &*module,
                std::slice::from_raw_parts((*module).dlpi_phdr, (*module).dlpi_phnum.into()),
                &mut *search.cast::<Search>(),
            )
        };
        let mut ranges = headers
            .iter()
            .filter(|header| header.p_type == libc::PT_GNU_RELRO)
            .map(|header| {
                let start = module.dlpi_addr.wrapping_add(header.p_vaddr) as usize;
                start & !4095..(start + header.p_memsz as usize) & !4095
            });
        *found = ranges.find(|range| range.contains(address));
        found.is_some().into()
    }
    let mut search: Search = (address, None);
    // SAFETY: `visit` takes a `Search`.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.1
}

/// Takes the four slots of both tables, if they hold what we expect.
pub(super) fn cover() -> Option<()> {
    type Slots = [usize; 4];
    WAS_TRIED.store(true, Release);
    let theirs: Slots = [&READ, &WRITE, &SEEK, &CLOSE].map(|function| function.resolve() as usize);
    let ours: Slots = [
        read_slot as *const (),
        write_slot as _,
        seek_slot as _,
        close_slot as _,
    ]
    .map(|function| function as usize);
    let tables = TABLES
        .each_ref()
        .map(|table| table.resolve() as usize + FIRST_SLOT * size_of::<usize>());
    let (start, end) = (
        tables[0].min(tables[1]) & !4095,
        tables[0].max(tables[1]) + size_of::<Slots>(),
    );
    relro_around(start).filter(|relro| end <= relro.end)?;
    // SAFETY: the slots lie in libc's read-only data, which gets its protection back. Each is
    // replaced, a word at a time, by a function of the same signature.
    unsafe {
        tables
            .iter()
            .all(|&slots| (slots as *const Slots).read() == theirs)
            .then_some(())?;
        mprotect(
            start as *mut c_void,
            end - start,
            MprotectFlags::READ | MprotectFlags::WRITE,
        )
        .ok()?;
        for slots in tables {
            ours.iter().enumerate().for_each(|(slot, &function)| {
                (slots as *mut usize).add(slot).write_volatile(function)
            });
        }
        let _ = mprotect(start as *mut c_void, end - start, MprotectFlags::READ);
    }
    note_that_closes_are_seen();
    Some(())
}

fn stream_opened(stream: *mut FILE, mode: *const c_char) -> *mut FILE {
    if !stream.is_null() && is_glibc() {
        // SAFETY: libc has accepted the mode, so it is a C string.
        let mode = unsafe { bytes_of(mode) };
        let number = opened(
            number_of(stream.cast()),
            if mode.starts_with(b"w") {
                libc::O_TRUNC
            } else {
                0
            },
        );
        // Before the constructor nothing has been tried yet.
        if !are_closes_seen()
            && WAS_TRIED.load(Acquire)
            && Teller::get()
                .and_then(|teller| teller.file(number))
                .is_some_and(|file| file.is_readable)
        {
            Process::get().inspect(|process| process.count_bypass(Bypass::Stdio));
        }
    }
    stream
}

hooks! {
    fn [fopen, fopen64](path: *const c_char, mode: *const c_char) -> *mut FILE = |real| stream_opened(real(), mode);
    fn [freopen, freopen64](path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE
        = |real| {
            if !is_glibc() {
                return real();
            }
            let number = number_of(stream.cast()) as c_uint;
            stream_opened(replacing(number, number, real), mode)
        };
}
