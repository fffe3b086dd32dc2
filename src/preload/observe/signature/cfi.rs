//! Reduces a module's call-frame information to one small rule per address.

use core::mem::MaybeUninit;

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameOffset, LittleEndian, Register, RegisterRule,
    UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, X86_64,
};

use super::module::Module;

/// The register that the canonical frame address (CFA), the caller's `rsp`, is computed from.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Base {
    Unknown = 0,
    Sp,
    Bp,
}

/// What a function did with its caller's `rbp`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum SavedBp {
    Lost = 0,
    Unchanged,
    Pushed,
}

/// How to get from a frame to its caller's. The return address is just below the CFA.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Rule {
    pub cfa_offset: u32,
    /// How far below the CFA `rbp` was pushed.
    pub bp_depth: u16,
    pub base: Base,
    pub bp: SavedBp,
}

impl Rule {
    pub const END: Self = Self {
        cfa_offset: 0,
        bp_depth: 0,
        base: Base::Unknown,
        bp: SavedBp::Lost,
    };
}

/// Room for the registers that the ABI preserves, and for remembered states two deep.
struct Storage;

impl UnwindContextStorage<usize> for Storage {
    type Rules = [(Register, RegisterRule<usize>); 10];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

/// Scratch space, kept off the stack.
#[repr(transparent)]
pub struct Interpreter(MaybeUninit<UnwindContext<usize, Storage>>);

impl Interpreter {
    /// The rule at `address`. The outermost frame has none, nor has one that takes a DWARF
    /// expression. So a walk ends at a signal frame, and a handler's signature does not depend on
    /// what it interrupted.
    #[inline(never)]
    pub fn rule(&mut self, module: &Module, address: usize) -> Option<Rule> {
        let (section, entry) = find_entry(module.unwind_index()?, address)?;
        let mut eh_frame = EhFrame::new(module.bytes_from(section)?, LittleEndian);
        eh_frame.set_address_size(8);
        let bases = BaseAddresses::default().set_eh_frame(section as u64);
        let offset = EhFrameOffset(entry.checked_sub(section)?);
        let entry = eh_frame
            .fde_from_offset(&bases, offset, EhFrame::cie_from_offset)
            .ok()?;
        if !entry.contains(address as u64) {
            return None;
        }
        let row = entry.unwind_info_for_address(&eh_frame, &bases, self.reset(), address as u64);
        reduce(row.ok()?)
    }

    /// Not inlined, so that its temporary is gone before the interpreter's frames pile up.
    #[inline(never)]
    fn reset(&mut self) -> &mut UnwindContext<usize, Storage> {
        self.0.write(UnwindContext::new_in())
    }
}

fn reduce(row: &UnwindTableRow<usize, Storage>) -> Option<Rule> {
    let CfaRule::RegisterAndOffset { register, offset } = *row.cfa() else {
        return None;
    };
    let base = match register {
        X86_64::RSP => Base::Sp,
        X86_64::RBP => Base::Bp,
        _ => return None,
    };
    if row.register(X86_64::RA)? != RegisterRule::Offset(-8) {
        return None;
    }
    let (bp, bp_depth) = match row.register(X86_64::RBP) {
        None | Some(RegisterRule::SameValue) => (SavedBp::Unchanged, 0),
        Some(RegisterRule::Offset(at @ -0xffff..0)) => (SavedBp::Pushed, at.unsigned_abs() as u16),
        _ => (SavedBp::Lost, 0),
    };
    Some(Rule {
        cfa_offset: offset.try_into().ok()?,
        bp_depth,
        base,
        bp,
    })
}

/// Searches `.eh_frame_hdr`. Gives the addresses of `.eh_frame` and of the last entry that starts
/// at or before `address`. gimli's own search can overflow on a damaged table.
fn find_entry(index: &[u8], address: usize) -> Option<(usize, usize)> {
    /// Version 1 with 32-bit relative addresses: the only form that linkers write.
    const FORMAT: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
    let start = index.as_ptr() as usize;
    let resolve = |field: [u8; 4]| start.wrapping_add_signed(i32::from_le_bytes(field) as isize);
    let [FORMAT, section, count, table @ ..] = index.as_chunks::<4>().0 else {
        return None;
    };
    let rows = table.as_chunks::<2>().0;
    let rows = rows.get(..u32::from_le_bytes(*count) as usize)?;
    let after = rows.partition_point(|[function, _]| resolve(*function) <= address);
    let [_, entry] = rows.get(after.checked_sub(1)?)?;
    Some((resolve(*section).wrapping_add(4), resolve(*entry)))
}
