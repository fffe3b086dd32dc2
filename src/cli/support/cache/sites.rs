//! What the policies of both tiers know of each call site.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use pcc_cache::{Cache, Damaged};
use pcc_policy::{Signature, SignatureInfo};

use super::{access, ledgers};

/// One policy's view: the segment's, or that of a job's ledger.
pub struct View {
    pub is_segments: bool,
    /// What a reference is to: a block, or an extent.
    pub unit_bytes: u64,
    pub resident_bytes: u64,
    pub info: SignatureInfo,
}

impl View {
    pub fn referenced_bytes(&self) -> u64 {
        self.info.references.saturating_mul(self.unit_bytes)
    }
}

/// Each signature has at least one view, and its busiest comes first.
pub fn all(cache: &Cache) -> Result<BTreeMap<Signature, Vec<View>>> {
    let mut views = Vec::new();
    let visited = access::locked(cache, |locked| {
        views.extend(locked.signatures().into_iter().map(|info| View {
            is_segments: true,
            unit_bytes: cache.block_size() as u64,
            resident_bytes: access::bytes_of(cache, info.resident.into()),
            info,
        }));
        locked.visit_ledgers(|_, ledger| {
            let unit_bytes = ledger.shape().extent_bytes();
            let bytes = ledgers::bytes_per_extent(ledger)?;
            ledger.policy()?.signatures(&mut |info| {
                views.push(View {
                    is_segments: false,
                    unit_bytes,
                    resident_bytes: bytes(info.resident),
                    info,
                })
            });
            Ok(())
        })
    })?;
    visited.map_err(|Damaged(invariant)| anyhow!("a ledger is damaged: {invariant}"))?;
    views.sort_by_key(|view| std::cmp::Reverse(view.referenced_bytes()));
    let mut sites = BTreeMap::<_, Vec<_>>::new();
    for view in views {
        sites.entry(view.info.signature).or_default().push(view);
    }
    Ok(sites)
}
