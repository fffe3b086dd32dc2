//! `lru`: the least recently used block goes.

use bytemuck::{Pod, Zeroable};

use crate::algorithm::Algorithm;
use crate::list::{Links, List, node};
use crate::memory::{At, Carver, Checked, ensure};
use crate::sizing::Sizing;
use crate::units::{Class, Reference, Slot};

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Record {
    links: Links,
    tracked: u32,
}
node!(Record);

pub(crate) struct Lru<'a> {
    list: &'a mut List,
    records: &'a mut [Record],
}

impl<'a> Algorithm<'a> for Lru<'a> {
    type Record = Record;

    fn table_bytes(_: &Sizing) -> usize {
        size_of::<List>()
    }

    fn open(_: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        Ok(Lru {
            list: tables.one()?,
            records,
        })
    }

    fn reference(&mut self, slot: Slot, _: &Reference) -> Checked<Class> {
        self.remove(slot)?;
        self.records.at_mut(slot.0)?.tracked = 1;
        self.list.push_newest(self.records, slot.0)?;
        Ok(Class::Other)
    }

    fn evict(&mut self) -> Checked<Option<Slot>> {
        let Some(oldest) = self.list.oldest() else {
            return Ok(None);
        };
        self.records.at_mut(oldest)?.tracked = 0;
        self.list.unlink(self.records, oldest)?;
        Ok(Some(Slot(oldest)))
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        match self.records.get_mut(slot.0 as usize) {
            Some(record) if record.tracked != 0 => {
                record.tracked = 0;
                self.list.unlink(self.records, slot.0)
            }
            _ => Ok(()),
        }
    }

    fn validate(&self) -> Checked<u32> {
        let listed = self
            .list
            .validate(self.records, |record| record.tracked != 0)?;
        let tracked = self
            .records
            .iter()
            .filter(|record| record.tracked != 0)
            .count();
        ensure(tracked == listed as usize, "a tracked block is in no list")?;
        Ok(listed)
    }

    fn partition_sizes(&self) -> [u32; 3] {
        [0, 0, self.list.len()]
    }
}
