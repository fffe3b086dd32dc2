//! What the library takes from libc: its definitions of the names that we hook, `errno`, cancellation.
//!
//! Only what `build.rs` lists may be imported. Anything else is a [`Symbol`], and may be missing.

#[cfg(not(test))]
mod absent;
pub mod loaded;

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::mem::transmute;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use pcc_system::text::Text;

use self::loaded::{is_glibc, modules, weak};

/// A symbol that is looked up when it is first needed.
pub struct Symbol {
    name: &'static CStr,
    is_libcs: bool,
    address: AtomicUsize,
}

/// The address of a symbol that libc is known to lack.
const MISSING: usize = 1;

impl Symbol {
    /// The definition after ours. The name ends with a zero. Finding it takes no lock if libc has it.
    pub const fn next(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("the name must end with a zero");
        };
        Self {
            name,
            is_libcs: false,
            address: AtomicUsize::new(0),
        }
    }

    /// glibc's own definition. Looking for it never takes a lock.
    pub const fn of_libc(name: &'static str) -> Self {
        Self {
            is_libcs: true,
            ..Self::next(name)
        }
    }

    /// Null if there is none, or if it has not been resolved.
    #[inline]
    pub fn address(&self) -> *mut c_void {
        match self.address.load(Relaxed) {
            MISSING => std::ptr::null_mut(),
            address => address as *mut c_void,
        }
    }

    #[inline]
    pub fn resolve(&self) -> *mut c_void {
        match self.address.load(Relaxed) {
            0 | MISSING => self.look_up(),
            address => address as *mut c_void,
        }
    }

    #[cold]
    fn look_up(&self) -> *mut c_void {
        if self.address.load(Relaxed) == 0 {
            let address = match self.is_libcs {
                true => in_libc(self.name).unwrap_or(MISSING),
                false => after_ours(self.name)
                    .or_else(|| in_musl(self.name))
                    .unwrap_or(0),
            };
            self.address.store(address, Relaxed);
            if address == 0 {
                // Not remembered: `dlclose` may take its module away.
                return beyond_libc(self.name).unwrap_or(0) as *mut c_void;
            }
        }
        self.address()
    }
}

fn in_libc(name: &CStr) -> Option<usize> {
    // SAFETY: glibc comes with the program, and ends the search.
    let mut modules = is_glibc().then(|| unsafe { modules() })?;
    modules.find(|module| module.is_glibc())?.find(name)
}

fn after_ours(name: &CStr) -> Option<usize> {
    let mut is_after = false;
    // SAFETY: glibc comes with the program, and ends the search. musl unloads nothing.
    for module in unsafe { modules() } {
        if is_after && let Some(address) = module.find(name) {
            return Some(address);
        }
        if module.is_glibc() {
            break;
        }
        is_after |= module.is_ours();
    }
    None
}

/// musl's loader binds `open64` and its like to `open` if nobody defines them, but now we do.
#[cold]
#[inline(never)]
fn in_musl(name: &CStr) -> Option<usize> {
    let name = name
        .to_bytes()
        .strip_suffix(b"64")
        .filter(|_| !is_glibc())?;
    after_ours(Text::<32>::of(name).path())
}

pub type Visit = unsafe extern "C" fn(*mut libc::dl_phdr_info, usize, *mut c_void) -> c_int;
pub type IterateModules = unsafe extern "C" fn(Visit, *mut c_void) -> c_int;

/// Such as libpthread before glibc 2.34, or libbsd with its `closefrom`.
#[cold]
fn beyond_libc(name: &CStr) -> Option<usize> {
    type Search<'a> = (&'a CStr, Option<usize>);
    unsafe extern "C" fn under_lock(
        _: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: `search` is what we passed, and the loader holds its lock around this call.
        let ((name, found), modules) = unsafe { (&mut *search.cast::<Search>(), modules()) };
        let mut later = modules.skip_while(|module| !module.is_glibc());
        *found = later.find_map(|module| module.find(name).filter(|_| !module.is_ours()));
        1
    }
    let mut search: Search = (name, None);
    // SAFETY: that is the function's signature, and `under_lock` takes a `Search`.
    unsafe {
        let iterate = transmute::<usize, IterateModules>(in_libc(c"dl_iterate_phdr")?);
        iterate(under_lock, (&raw mut search).cast());
    }
    search.1
}

/// The minor number of glibc's version.
pub fn glibc_minor() -> Option<u32> {
    type Version = Option<extern "C" fn() -> *const c_char>;
    let function = weak!("gnu_get_libc_version");
    // SAFETY: the function returns a constant C string, such as "2.36".
    let version = unsafe { CStr::from_ptr(transmute::<usize, Version>(function)?()) };
    version.to_str().ok()?.split('.').nth(1)?.parse().ok()
}

/// `None` under another libc.
#[inline]
pub fn has_had_threads() -> Option<bool> {
    let flag = weak!("__libc_single_threaded") as *const AtomicU8;
    // SAFETY: the address is null or that of glibc's flag.
    let flag = unsafe { flag.as_ref() };
    flag.map(|flag| flag.load(Relaxed) == 0)
        .or_else(|| is_glibc().then(has_multiple_threads))
}

pub fn is_single_threaded() -> bool {
    has_had_threads() == Some(false)
}

/// Before glibc 2.32 there is only `multiple_threads` in each thread's control block.
fn has_multiple_threads() -> bool {
    let flag: u32;
    // SAFETY: the block is at `fs`, and the field has had this place in all those versions.
    unsafe {
        std::arch::asm!("mov {:e}, fs:0x18", out(reg) flag, options(nostack, readonly, preserves_flags))
    };
    flag != 0
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

// Before glibc 2.34 these are in libpthread, which a program need not have.
static TEST_CANCEL: Symbol = Symbol::next("pthread_testcancel\0");
static CREATE_KEY: Symbol = Symbol::next("pthread_key_create\0");
static SET_KEY: Symbol = Symbol::next("pthread_setspecific\0");

/// Call from the constructor: the search may take the loader's lock.
pub fn find_thread_functions() {
    for symbol in [&TEST_CANCEL, &CREATE_KEY, &SET_KEY] {
        // Only modules that came with the program are there yet, and those stay.
        symbol.address.store(symbol.resolve() as usize, Relaxed);
    }
}

#[inline]
pub fn pthread_testcancel() {
    // SAFETY: the address is null or that function's.
    let test = unsafe { transmute::<*mut c_void, Option<extern "C" fn()>>(TEST_CANCEL.address()) };
    if let Some(test) = test {
        test();
    }
}

/// A key whose destructor runs as a thread ends. `None` in a program that started without threads.
pub fn create_key(destructor: extern "C" fn(*mut c_void)) -> Option<c_uint> {
    type Create = Option<extern "C" fn(&mut c_uint, extern "C" fn(*mut c_void)) -> c_int>;
    // SAFETY: the address is null or that of `pthread_key_create`.
    let create = unsafe { transmute::<*mut c_void, Create>(CREATE_KEY.address()) }?;
    let mut key = 0;
    (create(&mut key, destructor) == 0).then_some(key)
}

pub fn set_key(key: c_uint, value: *const c_void) {
    type Set = Option<extern "C" fn(c_uint, *const c_void) -> c_int>;
    // SAFETY: the address is null or that of `pthread_setspecific`, which checks the key.
    if let Some(set) = unsafe { transmute::<*mut c_void, Set>(SET_KEY.address()) } {
        set(key, value);
    }
}

/// Sets `errno`, and returns what a failed call does.
pub fn set_errno(error: c_int) -> isize {
    // SAFETY: errno's address is always valid.
    unsafe { *libc::__errno_location() = error };
    -1
}

pub fn without_cancellation<T>(step: impl FnOnce() -> T) -> T {
    const DISABLE: c_int = 1;
    let mut old = 0;
    // SAFETY: `old` is valid for writing.
    unsafe { pthread_setcancelstate(DISABLE, &mut old) };
    let result = step();
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(old, &mut old) };
    result
}
