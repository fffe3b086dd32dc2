//! The settings, read once: from the constructor, or from a hook that runs before it.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use pcc_settings::{Coherence, MAX_VALUE, ReportTo, SETTINGS, Settings};
use pcc_system::calls::syscall;
use pcc_system::seccomp::Trial;

use super::symbols::loaded::is_glibc;
use super::{checkers, stderr};

const UNREAD: u8 = 0;
const OFF: u8 = 1;
const ON: u8 = 2;

static STATE: AtomicU8 = AtomicU8::new(UNREAD);
static mut CURRENT: MaybeUninit<Settings<'static>> = MaybeUninit::uninit();

/// Room for six values of the longest kind and three working folders. Programs overwrite their
/// environment, so the values are copied.
const STORE_BYTES: usize = 9 * (MAX_VALUE + 1) + 3 * 4096;
static mut STORE: [u8; STORE_BYTES] = [0; STORE_BYTES];

unsafe extern "C" {
    static environ: *const *const c_char;
    static program_invocation_short_name: *const c_char;
}

/// The settings, unless every call is to go straight to libc.
#[inline]
pub fn active() -> Option<&'static Settings<'static>> {
    let state = STATE.load(Acquire);
    // SAFETY: `CURRENT` is written once, before the state is `ON`.
    (state == ON || state == UNREAD && load()).then(|| unsafe { &*(&raw const CURRENT).cast() })
}

pub fn is_open_coherence() -> bool {
    active().is_some_and(|settings| settings.coherence == Coherence::Open)
}

pub fn switch_off() {
    STATE.store(OFF, Release);
}

/// The program's name as it was started, before any `setproctitle`.
pub fn program() -> &'static [u8] {
    // SAFETY: `load` wrote it before the state became `ON`, and it ends with a zero.
    unsafe { CStr::from_ptr((&raw const PROGRAM).cast()) }.to_bytes()
}

static mut PROGRAM: [u8; 256] = [0; 256];

/// What `pcc run` has found out about the seccomp filters.
pub fn trial() -> Option<Trial> {
    // SAFETY: `load` wrote it before the state became `ON`.
    unsafe { TRIAL }
}

static mut TRIAL: Option<Trial> = None;

struct Store(&'static mut [u8]);

impl Store {
    /// Keeps `value` behind the `prefix` bytes that are in place already.
    fn keep(&mut self, prefix: usize, value: &[u8]) -> Option<&'static [u8]> {
        self.0
            .get_mut(prefix..prefix + value.len())?
            .copy_from_slice(value);
        let (kept, rest) = std::mem::take(&mut self.0).split_at_mut(prefix + value.len());
        self.0 = rest;
        Some(kept)
    }

    /// The program may change its folder before a path is used.
    fn absolute(&mut self, path: &'static [u8]) -> &'static [u8] {
        if path.starts_with(b"/") {
            return path;
        }
        // SAFETY: the kernel writes at most the given length.
        match unsafe {
            syscall(
                libc::SYS_getcwd,
                [self.0.as_mut_ptr() as usize, self.0.len(), 0, 0, 0, 0],
            )
        } {
            Ok(length @ 1..) => {
                self.0[length - 1] = b'/';
                self.keep(length, path).unwrap_or(path)
            }
            _ => path,
        }
    }
}

#[cold]
#[inline(never)]
fn load() -> bool {
    // SAFETY: libc sets these before any constructor runs, and until then they are null.
    let (mut entry, name) = unsafe { (environ, program_invocation_short_name) };
    // Calls that arrive while the settings are being read go to libc.
    if entry.is_null()
        || STATE
            .compare_exchange(UNREAD, OFF, AcqRel, Acquire)
            .is_err()
    {
        return false;
    }
    // Under another libc the hooks only pass calls on.
    if !is_glibc() || checkers::has_race_detector() {
        return false;
    }
    // SAFETY: only the winner of the exchange above gets here.
    let (mut store, program) = unsafe {
        (
            Store(&mut *std::ptr::addr_of_mut!(STORE)),
            &mut *std::ptr::addr_of_mut!(PROGRAM),
        )
    };
    let mut values = [None; 32];
    // SAFETY: the environment is an array of C strings that ends with a null pointer.
    while let Some(text) = unsafe { (*entry).as_ref() } {
        // SAFETY: as above.
        let text = unsafe { CStr::from_ptr(text) }.to_bytes();
        if text.starts_with(b"PCC_") {
            let value_of = |name: &str| text.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
            if let Some(trial) = value_of(Trial::VARIABLE) {
                // SAFETY: nobody reads it before the state is `ON`.
                unsafe { TRIAL = Trial::parse(trial) };
            }
            for (setting, value) in SETTINGS
                .iter()
                .zip(&mut values)
                .filter(|(_, value)| value.is_none())
            {
                *value = value_of(setting.variable);
            }
        }
        entry = entry.wrapping_add(1);
    }
    let mut values = values.into_iter();
    let parsed = Settings::parse(|_| {
        values
            .next()?
            .map(|value| store.keep(0, value).unwrap_or(value))
    });
    // A sandbox that kills for any call of ours can count on this.
    if parsed.as_ref().is_ok_and(|settings| settings.disable) {
        return false;
    }
    stderr::remember();
    let mut settings = match parsed {
        Ok(settings) => settings,
        Err(bad) => {
            stderr::warn(format_args!("{bad}; running uncached"));
            return false;
        }
    };
    settings.dir = store.absolute(settings.dir);
    settings.trace = settings.trace.map(|path| store.absolute(path));
    if let ReportTo::File(path) = &mut settings.report {
        *path = store.absolute(path);
    }
    if !name.is_null() {
        // SAFETY: libc's name is a C string.
        let name = unsafe { CStr::from_ptr(name) }.to_bytes();
        program
            .iter_mut()
            .zip(name)
            .take(255)
            .for_each(|(to, &from)| *to = from);
    }
    // SAFETY: nobody reads it before the store below.
    unsafe { (&raw mut CURRENT).write(MaybeUninit::new(settings)) };
    STATE.store(ON, Release);
    true
}
