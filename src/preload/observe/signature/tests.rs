use std::ffi::{CStr, CString, OsStr, c_void};
use std::hint::black_box;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;

use super::*;

fn new_unwinder() -> Box<Unwinder> {
    // SAFETY: all-zero bytes are a new unwinder.
    unsafe { Box::from_raw(std::alloc::alloc_zeroed(std::alloc::Layout::new::<Unwinder>()).cast()) }
}

#[derive(Debug, Default)]
struct Seen {
    signature: u64,
    frames: Vec<Frame>,
}

/// Also checks that the memo, the cached rules and a cold walk agree.
#[inline(never)]
fn look(unwinder: &mut Unwinder) -> Seen {
    let caller = Caller::here();
    let signature = unwinder.signature(caller);
    assert_eq!(unwinder.signature(caller), signature);
    assert_eq!(new_unwinder().signature(caller), signature);
    let mut frames = vec![Frame::default(); 2 * MAX_DEPTH];
    let count = unwinder.frames(caller, &mut frames);
    frames.truncate(count);
    Seen { signature, frames }
}

#[inline(never)]
fn assert_matches_backtrace(unwinder: &mut Unwinder) {
    let seen = look(unwinder);
    let mut expected = Vec::new();
    backtrace::trace(|frame| {
        expected.push(frame.ip() as usize);
        true
    });
    expected.retain(|&address| address != 0);
    // The first two frames are `look` and this function, where the two walks start differently.
    let ours: Vec<_> = seen.frames[2..].iter().map(|frame| frame.address).collect();
    assert!(ours.len() >= 4, "{ours:x?}");
    assert!(expected.ends_with(&ours), "{ours:x?} {expected:x?}");
}

/// Takes one of two call sites at each level, by the bits of `path`.
#[inline(never)]
fn descend(depth: u32, path: u64, visit: &mut dyn FnMut()) {
    if depth == 0 {
        visit();
        black_box(0_u8);
    } else if path & 1 == 0 {
        descend(black_box(depth - 1), path >> 1, visit);
        black_box(1_u16);
    } else {
        descend(depth - 1, black_box(path >> 1), visit);
        black_box(2_u32);
    }
}

/// `fixture.c`, built and loaded.
struct Fixture {
    handle: *mut c_void,
    path: PathBuf,
    _folder: tempfile::TempDir,
}

impl Fixture {
    fn build(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("fixture.so");
        let status = Command::new("cc")
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/observe/signature"))
            .args(["-shared", "-fPIC", "-O2", "-w", "-DVERSION=1", "fixture.c"])
            .args(flags)
            .arg("-o")
            .arg(&path)
            .status();
        assert!(status.unwrap().success());
        let name = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the library has no constructors.
        let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null());
        Self {
            handle,
            path,
            _folder: folder,
        }
    }

    #[inline(never)]
    fn call(&self, function: &CStr, argument: usize, mut visit: &mut dyn FnMut()) {
        type Back = extern "C" fn(&mut &mut dyn FnMut());
        type Entry = extern "C" fn(Back, &mut &mut dyn FnMut(), usize);
        extern "C" fn back(visit: &mut &mut dyn FnMut()) {
            visit();
        }
        // SAFETY: every function of the fixture has this type.
        let entry: Option<Entry> =
            unsafe { std::mem::transmute(libc::dlsym(self.handle, function.as_ptr())) };
        entry.unwrap()(back, &mut visit, argument);
    }

    /// Looks from inside `function`, on a new thread so that the outer frames are always the same.
    fn look(&self, function: &CStr, argument: usize, unwinder: &mut Unwinder) -> Seen {
        let mut seen = Seen::default();
        let run = || self.call(function, argument, &mut || seen = look(unwinder));
        std::thread::scope(|scope| scope.spawn(run).join().unwrap());
        seen
    }
}

// SAFETY: a handle of the loader may be used from any thread.
unsafe impl Sync for Fixture {}

impl Drop for Fixture {
    fn drop(&mut self) {
        // SAFETY: nothing of the library is in use.
        unsafe { libc::dlclose(self.handle) };
        modules_changed();
    }
}

fn path_of(frame: &Frame) -> PathBuf {
    // SAFETY: the tests keep their fixtures loaded.
    let module = unsafe { frame.find_module() }.unwrap();
    OsStr::from_bytes(module.path(&mut [0; 4096]).unwrap()).into()
}

#[test]
fn frames_match_the_backtrace_crate_with_and_without_frame_pointers() {
    let mut unwinder = new_unwinder();
    descend(12, 0xa5a, &mut || assert_matches_backtrace(&mut unwinder));
    for flag in ["-O0", "-fomit-frame-pointer", "-fno-omit-frame-pointer"] {
        let fixture = Fixture::build(&[flag]);
        for function in [c"plain", c"with_alloca", c"with_large_frame"] {
            for size in [16, 5000, 16] {
                fixture.call(function, size, &mut || {
                    fixture.call(c"with_alloca", 6000 - size, &mut || {
                        assert_matches_backtrace(&mut unwinder);
                    });
                });
            }
        }
    }
}

#[test]
fn each_of_more_stacks_than_the_memo_holds_keeps_a_signature_of_its_own() {
    let mut unwinder = new_unwinder();
    let mut signatures = Vec::new();
    for path in 0..black_box(2048) {
        descend(10, path, &mut || {
            signatures.push(look(&mut unwinder).signature)
        });
    }
    assert_eq!(signatures[..1024], signatures[1024..]);
    signatures.sort_unstable();
    signatures.dedup();
    assert_eq!(signatures.len(), 1024);
}

#[test]
fn a_full_table_of_rules_starts_afresh() {
    let mut unwinder = new_unwinder();
    for address in 0..3000 {
        let site = unwinder.rules.site(address).unwrap();
        assert_eq!((site.frame().address, site.is_hashed), (address, false));
    }
    assert_matches_backtrace(&mut unwinder);
}

#[test]
fn a_deep_stack_is_cut_off() {
    let mut unwinder = new_unwinder();
    descend(500, 0, &mut || {
        assert_eq!(look(&mut unwinder).frames.len(), MAX_DEPTH);
    });
}

#[test]
fn a_signature_follows_the_build_and_not_the_load_address() {
    for build_id in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let mut unwinder = new_unwinder();
        let fixtures = ["-DVERSION=1", "-DVERSION=1", "-DVERSION=2"]
            .map(|version| Fixture::build(&[build_id, version]));
        let [first, moved, rebuilt] =
            [0, 1, 2].map(|index| fixtures[index].look(c"plain", 0, &mut unwinder));
        assert_ne!(first.frames, moved.frames);
        assert_eq!(first.signature, moved.signature);
        assert_ne!(first.signature, rebuilt.signature);
    }
}

#[test]
fn a_module_loaded_in_place_of_another_is_not_mistaken_for_it() {
    let mut unwinder = new_unwinder();
    let [first, second] = ["-DVERSION=1", "-DVERSION=2"]
        .map(|version| Fixture::build(&[version]).look(c"plain", 0, &mut unwinder));
    assert_ne!(first.signature, second.signature);
}

#[test]
fn a_frame_names_its_file_its_build_id_and_an_address_for_addr2line() {
    let fixture = Fixture::build(&["-Wl,--build-id=0x0123456789"]);
    let frames = fixture.look(c"with_alloca", 8, &mut new_unwinder()).frames;
    assert_eq!(path_of(&frames[0]), std::env::current_exe().unwrap());
    let frame = frames.iter().find(|frame| path_of(frame) == fixture.path);
    let frame = frame.unwrap();
    // SAFETY: the fixture is loaded.
    let module = unsafe { frame.find_module() }.unwrap();
    assert_eq!(module.build_id(), [0x01, 0x23, 0x45, 0x67, 0x89]);
    assert_eq!(module.path(&mut [0; 8]), None);
    let output = Command::new("addr2line")
        .arg("-fe")
        .arg(&fixture.path)
        .arg(format!("{:x}", frame.offset - 1))
        .output();
    assert!(output.unwrap().stdout.starts_with(b"with_alloca\n"));
}

#[test]
fn other_stacks_and_generated_code_give_steady_signatures() {
    let fixture = Fixture::build(&[]);
    let mut unwinder = new_unwinder();
    for (function, fixture_frames) in [
        (c"in_coroutine", 2),
        (c"on_signal_stack", 2),
        (c"from_generated_code", 0),
    ] {
        let seen = [0, 1008, 3008].map(|shift| fixture.look(function, shift, &mut unwinder));
        assert!(seen.iter().all(|one| one.signature == seen[0].signature));
        let paths = seen[0].frames.iter().map(path_of);
        let found = paths.filter(|path| *path == fixture.path).count();
        assert_eq!(found, fixture_frames, "{function:?}");
    }
}

#[test]
fn a_missing_table_ends_the_walk_after_its_frame() {
    for flag in ["-fno-asynchronous-unwind-tables", "-Wl,--no-eh-frame-hdr"] {
        let fixture = Fixture::build(&[flag]);
        let frames = fixture.look(c"plain", 0, &mut new_unwinder()).frames;
        assert_eq!(path_of(frames.last().unwrap()), fixture.path);
    }
}

#[test]
fn a_wrong_table_never_leads_to_a_fault() {
    let fixture = Fixture::build(&[]);
    let mut unwinder = new_unwinder();
    let mut try_all = || {
        let sp = Caller::here().sp;
        let near = (0..600).map(|step| sp + step * 1021 / 8 * 8);
        for bp in near.chain([0, 1, sp + 3, 1 << 47, usize::MAX - 15, usize::MAX]) {
            fixture.call(c"with_wrong_table", bp, &mut || {
                assert!(look(&mut unwinder).frames.len() >= 2);
            });
        }
    };
    try_all();
    fixture.call(c"in_coroutine", 0, &mut try_all);
}

#[test]
fn damaged_tables_never_lead_to_a_fault() {
    let fixture = Fixture::build(&[]);
    let frames = fixture.look(c"plain", 0, &mut new_unwinder()).frames;
    let frame = frames.iter().find(|frame| path_of(frame) == fixture.path);
    // SAFETY: the fixture is loaded.
    let module = unsafe { frame.unwrap().find_module() }.unwrap();
    let start = module.unwind_index().unwrap().as_ptr() as usize;
    let length = module.bytes_from(start).unwrap().len();
    let page = memory::page_of(start);
    let writable = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the tables are a private mapping that only this test uses.
    let result = unsafe { libc::mprotect(page as *mut _, start + length - page, writable) };
    assert_eq!(result, 0);
    let mut depths = std::collections::BTreeSet::new();
    for byte in (start..start + length).map(|address| address as *mut u8) {
        for damage in [0, 0x0a, 0x7f, 0x80, 0xff] {
            // SAFETY: made writable above.
            let original = unsafe { byte.replace(damage) };
            fixture.call(c"with_large_frame", 0, &mut || {
                depths.insert(look(&mut new_unwinder()).frames.len());
            });
            // SAFETY: as above.
            unsafe { byte.write(original) };
        }
    }
    assert!(depths.len() > 1, "the damage never showed");
}

#[test]
fn without_dl_find_object_the_program_and_libc_are_still_found() {
    for frame in look(&mut new_unwinder()).frames {
        let module = loader::startup_module_at(frame.address - 1).unwrap();
        assert_eq!((module.identity() >> 32) as u32, frame.module);
    }
    assert!(loader::startup_module_at(Caller::here().sp).is_none());
}

#[test]
fn a_cold_walk_keeps_errno_and_takes_little_stack() {
    const PAINT: usize = 0x5a5a_5a5a_5a5a_5a5a;
    let mut unwinder = new_unwinder();
    let caller = Caller::here();
    let below = || (caller.sp - 16384..caller.sp - 256).step_by(8);
    // SAFETY: the thread's stack is far larger, and nothing lives below the red zone.
    let deepest = unsafe {
        *libc::__errno_location() = 77;
        below().for_each(|word| (word as *mut usize).write_volatile(PAINT));
        black_box(unwinder.signature(caller));
        assert_eq!(*libc::__errno_location(), 77);
        below().find(|&word| memory::load(word) != PAINT).unwrap()
    };
    let limit = if cfg!(debug_assertions) { 4608 } else { 3072 };
    assert!(caller.sp - deepest <= limit, "{}", caller.sp - deepest);
}

#[test]
fn the_hash_never_changes() {
    assert_eq!(mix(mix(0, 1), 2), 0xe785_922b_e3c8_2d6d);
}
