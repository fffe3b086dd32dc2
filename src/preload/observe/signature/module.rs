//! A loaded ELF file: its segments, its identity and its path.

use core::ffi::{CStr, c_char};
use core::slice;

use libc::{Elf64_Ehdr, Elf64_Phdr};

use super::memory::{PAGE, is_readable};
use super::mix;
use crate::runtime::symbols::loaded::LinkMap;

const NT_GNU_BUILD_ID: u32 = 3;

/// The program or one of its libraries.
pub struct Module {
    bias: usize,
    name: *const c_char,
    headers: &'static [Elf64_Phdr],
}

impl Module {
    /// `start` is where the file's first page may be mapped.
    ///
    /// # Safety
    /// `map` must be the loader's, and its module must outlive the result.
    pub(super) unsafe fn new(map: &LinkMap, start: usize) -> Option<Self> {
        let mut module = Self {
            bias: map.bias,
            name: map.name,
            headers: &[],
        };
        module.headers = if module.is_program() {
            program_headers()?
        } else {
            // SAFETY: the caller keeps the module loaded.
            unsafe { headers_at(start) }?
        };
        // Only the module's own headers put the dynamic section where the loader found it.
        let dynamic = module.segments(libc::PT_DYNAMIC).next()?;
        (module.address_of(dynamic) == map.dynamic).then_some(module)
    }

    pub(super) fn is_program(&self) -> bool {
        // SAFETY: the loader's names are C strings.
        self.name.is_null() || unsafe { *self.name } == 0
    }

    pub(super) fn offset_of(&self, address: usize) -> usize {
        address.wrapping_sub(self.bias)
    }

    fn address_of(&self, segment: &Elf64_Phdr) -> usize {
        self.bias.wrapping_add(segment.p_vaddr as usize)
    }

    fn segments(&self, kind: u32) -> impl Iterator<Item = &'static Elf64_Phdr> + use<> {
        let headers = self.headers.iter();
        headers.filter(move |header| header.p_type == kind)
    }

    /// How many bytes follow `address` in a loaded segment with the given permission.
    fn room_after(&self, address: usize, permission: u32) -> Option<usize> {
        self.segments(libc::PT_LOAD)
            .filter(|segment| segment.p_flags & permission != 0)
            .find_map(|segment| {
                let into = address.checked_sub(self.address_of(segment))?;
                let room = (segment.p_filesz as usize).checked_sub(into)?;
                (room > 0).then_some(room)
            })
    }

    pub(super) fn has_code_at(&self, address: usize) -> bool {
        self.room_after(address, libc::PF_X).is_some()
    }

    /// The bytes from `address` to the end of its segment.
    pub(super) fn bytes_from(&self, address: usize) -> Option<&[u8]> {
        let length = self.room_after(address, libc::PF_R)?;
        // SAFETY: the loader mapped the segment readable.
        Some(unsafe { slice::from_raw_parts(address as *const u8, length) })
    }

    fn contents(&self, segment: &Elf64_Phdr) -> Option<&[u8]> {
        let bytes = self.bytes_from(self.address_of(segment))?;
        bytes.get(..segment.p_filesz as usize)
    }

    /// `.eh_frame_hdr`.
    pub(super) fn unwind_index(&self) -> Option<&[u8]> {
        self.contents(self.segments(libc::PT_GNU_EH_FRAME).next()?)
    }

    /// The GNU build id; empty if the module was linked without one.
    pub fn build_id(&self) -> &[u8] {
        self.segments(libc::PT_NOTE)
            .find_map(|notes| find_build_id(self.contents(notes)?, notes.p_align == 8))
            .unwrap_or_default()
    }

    /// A hash of the build id. Without one it covers the first page of each constant segment,
    /// which takes in the size of every segment and the start of the code and the unwind index.
    pub(super) fn identity(&self) -> u64 {
        let build_id = self.build_id();
        if !build_id.is_empty() {
            return mix_bytes(0, build_id);
        }
        self.segments(libc::PT_LOAD)
            .chain(self.segments(libc::PT_GNU_EH_FRAME))
            .filter(|segment| segment.p_flags & libc::PF_W == 0)
            .filter_map(|segment| self.contents(segment))
            .fold(0, |hash, bytes| {
                let hash = mix(hash, bytes.len() as u64);
                mix_bytes(hash, bytes.get(..PAGE).unwrap_or(bytes))
            })
    }

    /// Writes the file's absolute path into `buffer`. `None` if it does not fit.
    pub fn path<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let mut name = self.name;
        if self.is_program() {
            // Without a base, the kernel ran the loader as the program, and the link names that.
            if auxiliary(libc::AT_BASE) != 0
                && let Some(length) = read_link(c"/proc/self/exe", buffer)
            {
                return buffer.get(..length);
            }
            name = auxiliary(libc::AT_EXECFN) as *const c_char;
        }
        // SAFETY: both the loader's and the kernel's names are C strings.
        let name = unsafe { CStr::from_ptr(name.as_ref()?) }.to_bytes();
        let mut start = 0;
        if !name.starts_with(b"/") {
            start = read_link(c"/proc/self/cwd", buffer)? + 1;
            *buffer.get_mut(start - 1)? = b'/';
        }
        let end = start + name.len();
        buffer.get_mut(start..end)?.copy_from_slice(name);
        buffer.get(..end)
    }
}

fn read_link(link: &CStr, buffer: &mut [u8]) -> Option<usize> {
    let length = rustix::fs::readlinkat_raw(rustix::fs::CWD, link, &mut *buffer).ok()?;
    (length < buffer.len()).then_some(length)
}

fn auxiliary(key: libc::c_ulong) -> usize {
    // SAFETY: takes no lock, and sets `errno` only for a key that the kernel did not pass.
    unsafe { libc::getauxval(key) as usize }
}

/// The program's segments may have gaps, and then the loader does not say where the first is.
fn program_headers() -> Option<&'static [Elf64_Phdr]> {
    let first = auxiliary(libc::AT_PHDR) as *const Elf64_Phdr;
    // SAFETY: the loader read these same headers to start the program.
    (!first.is_null()).then(|| unsafe { slice::from_raw_parts(first, auxiliary(libc::AT_PHNUM)) })
}

/// The program headers, if the page at `start` begins an ELF file and holds them.
///
/// # Safety
/// What is mapped at `start` must outlive the result.
unsafe fn headers_at(start: usize) -> Option<&'static [Elf64_Phdr]> {
    if !start.is_multiple_of(PAGE) || !is_readable(start) {
        return None;
    }
    // SAFETY: the page is readable.
    let file = unsafe { &*(start as *const Elf64_Ehdr) };
    let (offset, count) = (file.e_phoff as usize, usize::from(file.e_phnum));
    let is_sound = file.e_ident.starts_with(b"\x7fELF")
        && offset.is_multiple_of(align_of::<Elf64_Phdr>())
        && offset.saturating_add(count * size_of::<Elf64_Phdr>()) <= PAGE;
    // SAFETY: the headers are aligned and lie in that page.
    is_sound.then(|| unsafe { slice::from_raw_parts((start + offset) as *const _, count) })
}

fn find_build_id(mut notes: &[u8], is_wide: bool) -> Option<&[u8]> {
    let alignment = if is_wide { 8 } else { 4 };
    loop {
        let [name_size, size, kind] = notes.as_chunks::<4>().0.first_chunk()?;
        let name_end = 12 + u32::from_le_bytes(*name_size) as usize;
        let start = name_end.next_multiple_of(alignment);
        let end = start + u32::from_le_bytes(*size) as usize;
        if u32::from_le_bytes(*kind) == NT_GNU_BUILD_ID && notes.get(12..name_end)? == b"GNU\0" {
            return notes.get(start..end);
        }
        notes = notes.get(end.next_multiple_of(alignment)..)?;
    }
}

fn mix_bytes(hash: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    words
        .chain(rest.iter().map(|&byte| byte.into()))
        .fold(hash, mix)
}
