//! The ways to say how large a simulated cache is.

use crate::support::Usage;
use crate::support::output::units;
use crate::support::replay::slots_in;

const MAX_BLOCKS: u32 = 1 << 30;

#[derive(Clone, Copy)]
pub enum CacheSize {
    Blocks(u64),
    /// With the bookkeeping of a live cache.
    Bytes(u64),
    /// Of the blocks that the trace uses.
    Percent(f64),
}

impl CacheSize {
    pub fn parse(text: &str) -> Result<CacheSize, String> {
        match text
            .trim()
            .strip_suffix('%')
            .map(|number| number.trim().parse::<f64>())
        {
            Some(Ok(percent)) if percent > 0.0 && percent.is_finite() => {
                Ok(CacheSize::Percent(percent))
            }
            Some(_) => Err("expected a percentage above zero, such as 25%".into()),
            None => units::parse_bytes(text).map(CacheSize::Bytes),
        }
    }

    pub fn parse_blocks(text: &str) -> Result<CacheSize, String> {
        match text.trim().parse::<u32>() {
            Ok(blocks @ 1..=MAX_BLOCKS) => Ok(CacheSize::Blocks(blocks.into())),
            _ => Err(format!(
                "expected a number of blocks from 1 to {MAX_BLOCKS}; --size takes bytes and percentages"
            )),
        }
    }

    pub fn blocks(self, block_size: u64, distinct_blocks: u64) -> Result<u32, Usage> {
        let blocks = match self {
            CacheSize::Blocks(blocks) => blocks,
            CacheSize::Percent(percent) => {
                ((distinct_blocks as f64 * percent / 100.0) as u64).max(1)
            }
            CacheSize::Bytes(bytes) => match slots_in(bytes, block_size) {
                0 => {
                    let (bytes, block) = (units::bytes(bytes), units::bytes(block_size));
                    return Err(Usage(format!(
                        "a cache of {bytes} holds no block of {block}; --blocks takes a count"
                    )));
                }
                slots => slots,
            },
        };
        let fitting = u32::try_from(blocks)
            .ok()
            .filter(|&blocks| blocks <= MAX_BLOCKS);
        fitting.ok_or_else(|| {
            Usage(format!(
                "a cache of {blocks} blocks is past the limit of {MAX_BLOCKS}"
            ))
        })
    }
}
