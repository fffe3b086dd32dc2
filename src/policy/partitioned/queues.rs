//! The sequential and looping partitions: a queue of blocks for each signature or sequence,
//! and the queues ranked by period, so that the victim is found in constant time.

use bytemuck::{Pod, Zeroable};

use super::record::Record;
use crate::list::{Links, List, node};
use crate::math::{Tick, quarter_log2};
use crate::memory::{At, Carver, Checked, Damaged, ensure};

/// Periods within a fifth of each other share a rank, and count as the same period.
const RANKS: usize = 128;
const SEQUENTIAL_RANK: u32 = RANKS as u32 - 1;

/// When a queue's blocks are expected to be used again.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Outlook {
    /// References that a block is held for each hit that it brings; zero if sequential.
    pub period: u32,
    /// The age past which a block has missed its turn; zero if unknown.
    pub overdue: u32,
    /// How long the queue may go unused between two passes.
    pub longest_pause: u32,
}

impl Outlook {
    pub const SEQUENTIAL: Outlook = Outlook {
        period: 0,
        overdue: 0,
        longest_pause: 0,
    };

    pub fn rank(self) -> u32 {
        match self.period {
            0 => SEQUENTIAL_RANK,
            period => quarter_log2(period).min(SEQUENTIAL_RANK - 1),
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Queue {
    /// Among the queues of its rank, while it has blocks.
    links: Links,
    pub blocks: List,
    pub outlook: Outlook,
    pub last_used: Tick,
    pub last_process: u32,
}
node!(Queue);

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Ranking {
    /// A bit for each rank that has a queue.
    occupied: [u64; 2],
    ranks: [List; RANKS],
}

pub(super) struct Queues<'a> {
    ranking: &'a mut Ranking,
    queues: &'a mut [Queue],
}

impl<'a> Queues<'a> {
    pub fn bytes(count: usize) -> usize {
        size_of::<Ranking>() + count * size_of::<Queue>()
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, count: usize) -> Checked<Self> {
        Ok(Queues {
            ranking: tables.one()?,
            queues: tables.many(count)?,
        })
    }

    pub fn get(&self, queue: u32) -> Checked<&Queue> {
        self.queues.at(queue)
    }

    #[inline]
    pub fn note_use(&mut self, queue: u32, now: Tick, process: u32) -> Checked<()> {
        let queue = self.queues.at_mut(queue)?;
        (queue.last_used, queue.last_process) = (now, process);
        Ok(())
    }

    /// A queue's blocks follow it: when a scan turns out to be a loop, so do its cached blocks.
    pub fn set_outlook(&mut self, index: u32, outlook: Outlook) -> Checked<()> {
        let queue = self.queues.at_mut(index)?;
        let old_rank = std::mem::replace(&mut queue.outlook, outlook).rank();
        if queue.blocks.len() > 0 && old_rank != outlook.rank() {
            self.leave_rank(index, old_rank)?;
            self.join_rank(index, outlook.rank())?;
        }
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, index: u32, records: &mut [Record], slot: u32) -> Checked<()> {
        let queue = self.queues.at_mut(index)?;
        let was_ranked = queue.blocks.len() > 0;
        queue.blocks.push_newest(records, slot)?;
        if was_ranked && queue.links.newer.get().is_none() {
            return Ok(());
        }
        let rank = queue.outlook.rank();
        if was_ranked {
            self.leave_rank(index, rank)?;
        }
        self.join_rank(index, rank)
    }

    #[inline]
    pub fn unlink(&mut self, index: u32, records: &mut [Record], slot: u32) -> Checked<()> {
        let queue = self.queues.at_mut(index)?;
        queue.blocks.unlink(records, slot)?;
        if queue.blocks.len() == 0 {
            let rank = queue.outlook.rank();
            self.leave_rank(index, rank)?;
        }
        Ok(())
    }

    /// The queue whose blocks gain least: sequential ones first, then the longest period,
    /// and among equals the most recently used.
    pub fn least_gainful(&self) -> Checked<Option<&Queue>> {
        let [low, high] = self.ranking.occupied;
        let Some(rank) = (u128::from(high) << 64 | u128::from(low)).checked_ilog2() else {
            return Ok(None);
        };
        let index = self
            .ranking
            .ranks
            .at(rank)?
            .newest()
            .ok_or(Damaged("a rank is empty"))?;
        self.get(index).map(Some)
    }

    /// Blocks in sequential queues, and in looping ones.
    pub fn sizes(&self) -> [u32; 2] {
        let mut sizes = [0u32; 2];
        for queue in self.queues.iter() {
            let size = &mut sizes[usize::from(queue.outlook.period != 0)];
            *size = size.saturating_add(queue.blocks.len());
        }
        sizes
    }

    /// Returns how many blocks are queued.
    pub fn validate(&self, records: &[Record]) -> Checked<u64> {
        let (mut blocks, mut filled, mut ranked) = (0, 0, 0);
        for (index, queue) in (0..).zip(self.queues.iter()) {
            blocks += u64::from(
                queue
                    .blocks
                    .validate(records, |record| record.is_queued_in(index))?,
            );
            filled += u32::from(queue.blocks.len() > 0);
        }
        for (rank, list) in (0..).zip(&self.ranking.ranks) {
            let belongs = |queue: &Queue| queue.outlook.rank() == rank && queue.blocks.len() > 0;
            ranked += list.validate(self.queues, belongs)?;
            let marked = self.ranking.occupied[rank as usize / 64] >> (rank % 64) & 1 != 0;
            ensure(marked == (list.len() > 0), "a rank is marked wrongly")?;
        }
        ensure(filled == ranked, "a queue has no rank")?;
        Ok(blocks)
    }

    fn join_rank(&mut self, index: u32, rank: u32) -> Checked<()> {
        *self.ranking.occupied.at_mut(rank / 64)? |= 1 << (rank % 64);
        self.ranking
            .ranks
            .at_mut(rank)?
            .push_newest(self.queues, index)
    }

    fn leave_rank(&mut self, index: u32, rank: u32) -> Checked<()> {
        let list = self.ranking.ranks.at_mut(rank)?;
        list.unlink(self.queues, index)?;
        if list.len() == 0 {
            *self.ranking.occupied.at_mut(rank / 64)? &= !(1 << (rank % 64));
        }
        Ok(())
    }
}
