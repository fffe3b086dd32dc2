//! What is known about each return address, so that unwind tables are read once.

use super::cfi::{Interpreter, Rule};
use super::{Frame, loader, mix};

const BUCKETS: usize = 1024;
const SITES: usize = 640;
/// Site 0 is never used.
const NONE: u16 = 0;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Site {
    address: usize,
    /// What the address adds to a signature.
    pub token: u64,
    pub rule: Rule,
    module: u32,
    offset: u32,
    next: u16,
    /// False for the library's own code and for code outside any module, which moves between runs.
    pub is_hashed: bool,
}

impl Site {
    pub fn frame(&self) -> Frame {
        Frame {
            module: self.module,
            offset: self.offset,
            address: self.address,
        }
    }
}

/// A chained hash table that fills from the front, so that a short process touches few pages.
#[repr(C)]
pub struct Rules {
    interpreter: Interpreter,
    last_used: usize,
    buckets: [u16; BUCKETS],
    sites: [Site; SITES],
}

fn bucket_of(address: usize) -> usize {
    (address ^ (address >> 10)) % BUCKETS
}

impl Rules {
    pub fn clear(&mut self) {
        if self.last_used != 0 {
            self.last_used = 0;
            self.buckets.fill(NONE);
        }
    }

    #[inline(always)]
    pub fn site(&mut self, address: usize) -> Option<&Site> {
        let mut at = self.buckets[bucket_of(address)];
        while at != NONE {
            let site = self.sites.get(usize::from(at))?;
            if site.address == address {
                return self.sites.get(usize::from(at));
            }
            at = site.next;
        }
        self.add(address)
    }

    #[cold]
    #[inline(never)]
    fn add(&mut self, address: usize) -> Option<&Site> {
        if self.last_used + 1 >= SITES {
            self.clear();
        }
        self.last_used += 1;
        let bucket = &mut self.buckets[bucket_of(address)];
        let site = self.sites.get_mut(self.last_used)?;
        *site = Site {
            address,
            token: 0,
            rule: Rule::END,
            module: 0,
            offset: 0,
            next: core::mem::replace(bucket, self.last_used as u16),
            is_hashed: false,
        };
        // A call that never returns can be its function's last instruction.
        let call = address.wrapping_sub(1);
        if let Some(module) = loader::module_at(call) {
            let identity = module.identity();
            site.module = (identity >> 32) as u32;
            site.offset = module.offset_of(address) as u32;
            site.token = mix(identity, site.offset.into());
            site.is_hashed = module.is_program() || !module.has_code_at(mix as *const () as usize);
            site.rule = self.interpreter.rule(&module, call).unwrap_or(Rule::END);
        }
        Some(site)
    }
}
