//! The loader's list of modules, and the symbols that each defines.
//!
//! `dlsym` would do, but it is outside libc before glibc 2.34, takes the loader's lock, may
//! allocate and clears `dlerror`. Without it a symbol can be looked up in any hook, when it is
//! first needed, and a process's start pays for none.

use std::ffi::{CStr, c_char, c_int};

use libc::Elf64_Sym;

/// The address of a symbol that may be missing, or zero.
macro_rules! weak {
    ($name:literal) => {{
        let address: usize;
        // SAFETY: reads an entry of the global offset table.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, nostack, nomem, preserves_flags),
            );
        }
        address
    }};
}
pub(crate) use weak;

/// The public start of `struct link_map`, which musl shares with glibc.
#[repr(C)]
pub struct LinkMap {
    pub bias: usize,
    pub name: *const c_char,
    pub dynamic: usize,
    next: *const LinkMap,
}

/// `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const LinkMap,
    breakpoint: usize,
    state: c_int,
    loader_bias: usize,
}

fn rendezvous() -> Option<*const Rendezvous> {
    let of_musl = weak!("_dl_debug_addr") as *const usize;
    // SAFETY: musl's variable points to its rendezvous.
    let address = unsafe { of_musl.as_ref() }.map_or(weak!("_r_debug"), |address| *address);
    (address != 0).then_some(address as *const Rendezvous)
}

#[inline]
pub fn is_glibc() -> bool {
    weak!("gnu_get_libc_version") != 0
}

/// Where the loader itself is.
pub fn loader_bias() -> Option<usize> {
    // SAFETY: the loader sets the field before any library runs.
    rendezvous().map(|list| unsafe { (*list).loader_bias })
}

/// The modules in the order of their loading, which is the order of the search for a symbol.
///
/// # Safety
/// glibc may unload what `dlopen` has added. Stop at a module that came with the program, or hold
/// the loader's lock. musl unloads nothing.
pub unsafe fn modules() -> impl Iterator<Item = &'static LinkMap> {
    let mut link = rendezvous().map(|list| {
        // SAFETY: the rendezvous lives for ever.
        unsafe { &raw const (*list).first }
    });
    std::iter::from_fn(move || {
        // SAFETY: by the caller's word. A link is followed only when its module is asked for.
        let module = unsafe { (*link?).as_ref() }?;
        link = Some(&raw const module.next);
        Some(module)
    })
}

/// The module that this code is in.
pub fn own_module() -> Option<&'static LinkMap> {
    // SAFETY: a preloaded library comes with the program.
    unsafe { modules() }.find(|module| module.is_ours())
}

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const STT_GNU_IFUNC: u8 = 10;
/// Marks a version that is not the default one.
const HIDDEN_VERSION: u16 = 0x8000;

impl LinkMap {
    pub fn is_ours(&self) -> bool {
        let dynamic: usize;
        // SAFETY: only takes the address of our own dynamic section.
        unsafe {
            std::arch::asm!(".hidden _DYNAMIC", "lea {}, [rip + _DYNAMIC]", out(reg) dynamic, options(pure, nomem, nostack));
        }
        self.dynamic == dynamic
    }

    pub fn is_glibc(&self) -> bool {
        self.find(c"gnu_get_libc_version").is_some()
    }

    pub fn path(&self) -> &CStr {
        // SAFETY: the loader's names are C strings.
        unsafe { self.name.as_ref().map_or(c"", |name| CStr::from_ptr(name)) }
    }

    fn table<T>(&self, wanted: usize) -> Option<*const T> {
        let first = self.dynamic as *const [usize; 2];
        // SAFETY: a dynamic section is pairs of tag and value, and ends with the tag 0.
        let entries = (0..).map(|index| unsafe { *first.add(index) });
        let [_, value] = (!first.is_null())
            .then_some(entries)?
            .take_while(|&[tag, _]| tag != 0)
            .find(|&[tag, _]| tag == wanted)?;
        // glibc relocates the section where it can write to it, and musl never does.
        let bias = if value < self.bias { self.bias } else { 0 };
        Some(value.wrapping_add(bias) as *const T)
    }

    /// The address of the default version of a symbol, if this module defines it.
    pub fn find(&self, name: &CStr) -> Option<usize> {
        let symbols = self.table::<Elf64_Sym>(DT_SYMTAB)?;
        let names = self.table::<c_char>(DT_STRTAB)?;
        let versions = self.table::<u16>(DT_VERSYM);
        // SAFETY: the module's hash table gives indices into its other tables. Names are compared
        // here because a sanitizer that has not started yet may have replaced `strlen`.
        let is_it = |index: usize| unsafe {
            let symbol = &*symbols.add(index);
            let theirs = names.add(symbol.st_name as usize).cast::<u8>();
            let mut ours = name.to_bytes_with_nul().iter().enumerate();
            symbol.st_shndx != 0
                && versions.is_none_or(|versions| *versions.add(index) & HIDDEN_VERSION == 0)
                && ours.all(|(at, &byte)| theirs.add(at).read_volatile() == byte)
        };
        // SAFETY: the tables are those that the loader itself searches, and an indirect function's
        // resolver takes no argument on x86-64.
        unsafe {
            let index = match self.table(DT_GNU_HASH) {
                Some(table) => search_gnu_table(table, name, is_it),
                None => search_sysv_table(self.table(DT_HASH)?, is_it),
            }?;
            let symbol = &*symbols.add(index);
            let address = self.bias.wrapping_add(symbol.st_value as usize);
            Some(match symbol.st_info & 0xf {
                STT_GNU_IFUNC => std::mem::transmute::<usize, extern "C" fn() -> usize>(address)(),
                _ => address,
            })
        }
    }
}

/// # Safety
/// `table` must be a module's `DT_GNU_HASH`.
unsafe fn search_gnu_table(
    table: *const u32,
    name: &CStr,
    is_it: impl Fn(usize) -> bool,
) -> Option<usize> {
    let step = |hash: u32, &byte: &u8| hash.wrapping_mul(33).wrapping_add(byte.into());
    let hash = name.to_bytes().iter().fold(5381, step) as usize;
    // SAFETY: four words and a Bloom filter are followed by the buckets, and those by a hash for
    // each symbol from `first_hashed` on. The lowest bit of a hash ends its bucket.
    let word = |at: usize| unsafe { *table.add(at) } as usize;
    let (bucket_count, first_hashed, buckets) = (word(0), word(1), 4 + 2 * word(2));
    let mut index = word(buckets + hash.checked_rem(bucket_count)?);
    while index != 0 {
        let theirs = word(buckets + bucket_count + index.checked_sub(first_hashed)?);
        if theirs | 1 == hash | 1 && is_it(index) {
            return Some(index);
        }
        index = if theirs & 1 == 0 { index + 1 } else { 0 };
    }
    None
}

/// Few modules have only this older table, so it serves just to count the symbols.
///
/// # Safety
/// `table` must be a module's `DT_HASH`.
unsafe fn search_sysv_table(table: *const u32, is_it: impl Fn(usize) -> bool) -> Option<usize> {
    // SAFETY: its second word is that count.
    (1..unsafe { *table.add(1) } as usize).find(|&index| is_it(index))
}
