//! Function names and lines for return addresses, from the files on disk.
//!
//! A file's symbols are used only if its build id is the one that the program had when it ran.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSymbol, ReadCache, SymbolKind};

use crate::support::output::escape;
use crate::support::settings::as_path;

/// Where distributions put the symbols that they strip.
const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

/// A call. Its `Display` is fit for a terminal; the fields are raw.
#[derive(Clone, Debug, Default)]
pub struct Call {
    /// The module's path; empty if unknown.
    pub module: Vec<u8>,
    /// The return address, as a virtual address of the module's ELF file.
    pub offset: u32,
    pub function: Option<String>,
    /// A source file and a line.
    pub source: Option<(String, u32)>,
    /// The compiler merged this function into the next call's.
    pub inlined: bool,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let module = match self.module.rsplit(|&byte| byte == b'/').next() {
            None | Some([]) => "?".into(),
            Some(name) => escape::terminal(name),
        };
        let Some(function) = &self.function else {
            return write!(f, "{module}+{:#x}", self.offset);
        };
        write!(f, "{}", escape::terminal(function))?;
        if let Some((file, line)) = &self.source {
            write!(f, " at {}:{line}", escape::terminal(file))?;
        }
        match self.inlined {
            true => write!(f, " (inlined)"),
            false => write!(f, " ({module}+{:#x})", self.offset),
        }
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn with_elf<T>(
    path: &Path,
    look: impl FnOnce(&ElfFile64<Endianness, &ReadCache<File>>) -> Option<T>,
) -> Option<T> {
    // Paths come from traces and profiles too, and opening a FIFO would hang.
    path.is_file().then_some(())?;
    let data = ReadCache::new(File::open(path).ok()?);
    look(&ElfFile64::parse(&data).ok()?)
}

/// The build id of the ELF file that is at this path now; empty if it was linked without one.
pub fn build_id(path: &Path) -> Option<Vec<u8>> {
    with_elf(path, |elf| {
        Some(elf.build_id().ok()?.unwrap_or_default().into())
    })
}

struct Module {
    dwarf: Option<Loader>,
    /// By address. A stripped file names only some of its functions, so each needs its end.
    functions: Vec<(Range<u64>, String)>,
}

impl Module {
    fn load(path: &Path, id: &[u8]) -> Option<Self> {
        let (first, rest) = id.split_first()?;
        let debug = PathBuf::from(format!("{DEBUG_FILES}/{first:02x}/{}.debug", hex(rest)));
        let candidates = [debug.as_path(), path];
        let path = candidates
            .into_iter()
            .find(|path| build_id(path).is_some_and(|found| found == id))?;
        let mut functions: Vec<_> = with_elf(path, |elf| {
            let symbols = elf.symbols().chain(elf.dynamic_symbols());
            let code = symbols.filter(|it| it.kind() == SymbolKind::Text && it.size() > 0);
            let named = code.filter_map(|it| {
                let range = it.address()..it.address().checked_add(it.size())?;
                Some((range, it.name().ok()?.to_owned()))
            });
            Some(named.collect())
        })?;
        // Of several names for one function, the last is taken: the shortest is the public one.
        functions.sort_by_key(|(range, name)| (range.start, usize::MAX - name.len()));
        let dwarf = Loader::new(path).ok();
        Some(Self { dwarf, functions })
    }

    fn function_at(&self, address: u64) -> Option<String> {
        let after = (self.functions).partition_point(|(range, _)| range.start <= address);
        let (range, name) = &self.functions[after.checked_sub(1)?];
        let name = addr2line::demangle_auto(Cow::from(name), None);
        range.contains(&address).then(|| name.into())
    }

    fn calls(&self, bare: &Call) -> Vec<Call> {
        // A return address is just past its call, and may be on the next line.
        let address = u64::from(bare.offset).saturating_sub(1);
        let mut calls = Vec::new();
        if let Some(Ok(mut frames)) = self.dwarf.as_ref().map(|it| it.find_frames(address)) {
            while let Ok(Some(frame)) = frames.next() {
                let function = frame.function.as_ref().and_then(|it| it.demangle().ok());
                calls.push(Call {
                    function: function.map(Cow::into_owned),
                    source: (frame.location).and_then(|at| Some((at.file?.into(), at.line?))),
                    inlined: true,
                    ..bare.clone()
                });
            }
        }
        let mut outermost = calls.pop().unwrap_or_else(|| bare.clone());
        outermost.function = outermost.function.or_else(|| self.function_at(address));
        outermost.inlined = false;
        calls.push(outermost);
        calls
    }
}

/// Reads each module once.
#[derive(Default)]
pub struct Symbolizer {
    modules: HashMap<(Vec<u8>, Vec<u8>), Option<Module>>,
}

impl Symbolizer {
    /// The calls behind one return address, innermost first: one, and more where functions were
    /// inlined. Without symbols to trust, the one has only its module and offset.
    pub fn calls(&mut self, module: &[u8], build_id: &[u8], offset: u32) -> Vec<Call> {
        let bare = Call {
            module: module.into(),
            offset,
            ..Call::default()
        };
        let entry = self.modules.entry((module.into(), build_id.into()));
        match entry.or_insert_with(|| Module::load(as_path(module), build_id)) {
            Some(module) => module.calls(&bare),
            None => vec![bare],
        }
    }
}
