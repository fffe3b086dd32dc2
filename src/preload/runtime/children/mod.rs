//! Taking the library out of `LD_PRELOAD`, for programs that could not load it or would die of it.
//!
//! The loader complains of a library that it cannot load, and a new program cannot read the seccomp
//! filter that it inherits. The environment is the one way to reach either without a system call.

mod program;

use std::ffi::{CStr, c_char};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};

use pcc_system::calls::is_writable;
use pcc_system::text::Text;
use rustix::io::Errno;

pub use self::program::Program;
use super::config;
use super::symbols::loaded::own_module;

pub type Environment = *const *const c_char;

const PREFIX: &[u8] = b"LD_PRELOAD=";
/// A longer `LD_PRELOAD` is passed on as it is.
const MAX_LIST: usize = 1000;

type Variable = Text<{ MAX_LIST + 24 }>;

static IS_WITHDRAWN: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    static environ: *mut *const c_char;
}

/// From now on, the programs that this process starts run without the library.
pub fn withdraw() {
    IS_WITHDRAWN.store(true, Relaxed);
    leave_own_environment();
}

pub fn own_environment() -> Environment {
    // SAFETY: libc sets it before any library runs.
    unsafe { environ }.cast_const()
}

pub fn must_do_without(program: Program) -> bool {
    let search_path = || {
        // SAFETY: it is the process's environment.
        let mut all = unsafe { variables(own_environment()) };
        let path = all.find_map(|variable| variable.to_bytes().strip_prefix(b"PATH="));
        path.unwrap_or(b"/bin:/usr/bin")
    };
    let is_out_of_reach = || own_module().is_some_and(|ours| is_lost(ours.path()));
    IS_WITHDRAWN.load(Relaxed)
        || config::active().is_some() && (is_out_of_reach() || program.is_32_bit(search_path))
}

/// After a change of root, of mounts or of user, or once pcc is uninstalled.
fn is_lost(library: &CStr) -> bool {
    let access = program::access(library, libc::R_OK);
    matches!(access, Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS))
}

/// What `variable` must become, if it is an `LD_PRELOAD` that lists this library.
fn shortened(variable: &CStr) -> Option<Variable> {
    let file_name = |path: &'_ [u8]| {
        path.rsplit(|&byte| byte == b'/')
            .next()
            .map_or(0, <[u8]>::len)
    };
    let own = own_module()?;
    let own_path = own.path().to_bytes();
    let own_name = &own_path[own_path.len() - file_name(own_path)..];
    let must_go = |entry: &[u8]| {
        // Where this file is lost, the program may have named a copy that is not.
        let is_other_copy = || {
            let is_literal = entry.contains(&b'/') && !entry.contains(&b'$');
            is_literal && is_lost(own.path()) && !is_lost(Variable::of(entry).path())
        };
        entry[entry.len() - file_name(entry)..] == *own_name
            && (IS_WITHDRAWN.load(Relaxed) || !is_other_copy())
    };
    let list = variable.to_bytes().strip_prefix(PREFIX)?;
    let entries = list.split(|byte| b" :".contains(byte));
    if list.len() > MAX_LIST || !entries.clone().any(must_go) {
        return None;
    }
    let mut kept = Variable::default();
    kept.push(PREFIX);
    for (index, entry) in entries.filter(|entry| !must_go(entry)).enumerate() {
        kept.push(&b":"[..index.min(1)]).push(entry);
    }
    Some(kept)
}

/// # Safety
/// `environment` must be null or an environment.
unsafe fn variables<'a>(environment: Environment) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: it is an array of C strings that ends with a null pointer.
    (0..).map_while(move |index| unsafe {
        environment.as_ref()?;
        let text = *environment.add(index);
        (!text.is_null()).then(|| CStr::from_ptr(text))
    })
}

/// Gives `exec` a copy of the environment. It is on the stack: this may be a `vfork` child, or a
/// filter may forbid mapping memory.
///
/// # Safety
/// `given` must be an environment.
#[cold]
#[inline(never)]
pub unsafe fn without_library<T>(given: Environment, exec: impl FnOnce(Environment) -> T) -> T {
    // SAFETY: by the caller's word.
    let all = || unsafe { variables(given) };
    let Some((place, kept)) = all()
        .enumerate()
        .find_map(|(at, text)| Some((at, shortened(text)?)))
    else {
        return exec(given);
    };
    let changed = all()
        .enumerate()
        .map(|(at, text)| if at == place { kept.path() } else { text });
    // The stack may be a small one, so the usual environment gets a small frame.
    match all().count() {
        ..128 => with_array::<128, T>(changed, exec),
        128..1024 => with_array::<1024, T>(changed, exec),
        1024..8192 => with_array::<8192, T>(changed, exec),
        _ => exec(given),
    }
}

#[inline(never)]
fn with_array<'a, const LENGTH: usize, T>(
    variables: impl Iterator<Item = &'a CStr>,
    exec: impl FnOnce(Environment) -> T,
) -> T {
    let mut array = [ptr::null(); LENGTH];
    for (slot, variable) in array[..LENGTH - 1].iter_mut().zip(variables) {
        *slot = variable.as_ptr();
    }
    exec(array.as_ptr())
}

/// Shortens the process's own variable, which also reaches `system` and `popen`. It stays in its place
/// unless it is a literal: a program such as Perl frees the strings of its environment.
#[cold]
#[inline(never)]
pub fn leave_own_environment() {
    static IS_BUSY: AtomicBool = AtomicBool::new(false);
    static mut KEPT: [u8; size_of::<Variable>()] = [0; _];
    if IS_BUSY.swap(true, Acquire) {
        return;
    }
    // SAFETY: `environ` is an environment that libc itself writes to, and `IS_BUSY` guards `KEPT`. No
    // result of `shortened` is longer than that, or than the variable was.
    unsafe {
        let mut all = variables(environ).enumerate();
        if let Some((place, kept)) = all.find_map(|(at, text)| Some((at, shortened(text)?))) {
            let (text, old) = (
                kept.path().to_bytes_with_nul(),
                (*environ.add(place)).cast::<u8>(),
            );
            let (store, length) = if is_writable(old) {
                (old.cast_mut(), CStr::from_ptr(old.cast()).count_bytes() + 1)
            } else {
                ((&raw mut KEPT).cast(), text.len())
            };
            ptr::copy_nonoverlapping(text.as_ptr(), store, text.len());
            // `/proc/self/environ` would show the old end as a variable.
            ptr::write_bytes(store.add(text.len()), 0, length.saturating_sub(text.len()));
            AtomicPtr::from_ptr(environ.add(place).cast()).store(store, Release);
        }
    }
    IS_BUSY.store(false, Release);
}
