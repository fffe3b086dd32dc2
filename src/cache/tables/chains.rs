//! Lists linked by position, which buckets and free lists are. Damage may have made one endless.

use pcc_policy::Damaged;

use crate::shared_memory::integers::Link;

/// A longer chain is damage: chains average under one entry.
pub(super) const MAX_CHAIN: usize = 128;

/// Takes `target` out of the chain that starts at `head`.
pub(super) fn unchain<'a>(
    head: &'a Link,
    target: u32,
    next_of: impl Fn(u32) -> Result<&'a Link, Damaged>,
) -> Result<(), Damaged> {
    let mut link = head;
    for _ in 0..MAX_CHAIN {
        let Some(current) = link.get() else { break };
        if current == target {
            link.set(next_of(target)?.get());
            return Ok(());
        }
        link = next_of(current)?;
    }
    Err(Damaged("an entry is missing from its bucket"))
}

/// Empties chains, without dirtying a page that has none.
pub(super) fn clear<'a>(heads: impl IntoIterator<Item = &'a Link>) {
    for link in heads {
        if link.get().is_some() {
            link.set(None);
        }
    }
}

/// Counts the entries of some chains, which together may have at most `limit`.
pub(super) fn count<'a>(
    heads: impl IntoIterator<Item = &'a Link>,
    limit: u32,
    next_of: impl Fn(u32) -> Result<&'a Link, Damaged>,
) -> Result<u32, Damaged> {
    let mut count = 0;
    for mut link in heads {
        while let Some(position) = link.get() {
            count += 1;
            if position >= limit || count > limit {
                return Err(Damaged("a chain is circular or leaves its table"));
            }
            link = next_of(position)?;
        }
    }
    Ok(count)
}
