//! Who uses the cache: a row per living process, and a row per program that outlives them.

use pcc_policy::{Class, ProcessId};

use crate::counters::{Count, Counters, ROW_COUNTERS};
use crate::lock::Locked;
use crate::presence::Token;
use crate::word::{Wide, Word};

// One value of each field of `LastUser` is left for "no row".
pub(crate) const MAX_PROCESSES: usize = (1 << 10) - 1;
pub(crate) const MAX_PROGRAMS: usize = (1 << 8) - 1;
/// Program names are cut to this many bytes.
const NAME_BYTES: usize = 32;

#[repr(C)]
pub(crate) struct ProcessEntry {
    pub token: Word,
    pub pid: Word,
    pub program: Word,
    pub generation: Word,
    pub counters: [Wide; ROW_COUNTERS],
}

#[repr(C)]
pub(crate) struct ProgramEntry {
    name: [Wide; NAME_BYTES / 8],
    /// Zero while the row is free.
    pub last_join: Word,
    pub generation: Word,
    pub runs: Wide,
    pub counters: [Wide; ROW_COUNTERS],
}

impl ProgramEntry {
    fn name_words(&self) -> [u64; NAME_BYTES / 8] {
        self.name.each_ref().map(Wide::get)
    }

    pub(crate) fn name(&self) -> Vec<u8> {
        let bytes: [u8; NAME_BYTES] = bytemuck::cast(self.name_words());
        bytes.into_iter().take_while(|&byte| byte != 0).collect()
    }
}

/// Who used a block last, and in which partition it is. Rows are reused, so each comes with a few
/// bits of its generation.
#[derive(Clone, Copy)]
pub(crate) struct LastUser(u32);

impl LastUser {
    /// No token has this bit.
    const PLACED: u32 = !Token::MASK;

    fn new(
        process: usize,
        process_generation: u32,
        program: usize,
        program_generation: u32,
    ) -> Self {
        let process = process as u32 | (process_generation % 64) << 10;
        let program = program as u32 | (program_generation % 32) << 8;
        Self(Self::PLACED | process << 2 | program << 18)
    }

    /// `None` for a slot that the policy does not have yet.
    pub(crate) fn decode(user: u32) -> Option<Self> {
        (user & Self::PLACED != 0).then_some(Self(user))
    }

    pub(crate) fn class(self) -> usize {
        (self.0 as usize % 4).min(Class::Other as usize)
    }

    pub(crate) fn process(self, rows: &[ProcessEntry]) -> Option<usize> {
        let row = (self.0 >> 2) as usize % (1 << 10);
        (rows.get(row)?.generation.get() % 64 == (self.0 >> 12) % 64).then_some(row)
    }

    pub(crate) fn program(self, rows: &[ProgramEntry]) -> Option<usize> {
        let row = (self.0 >> 18) as usize % (1 << 8);
        (rows.get(row)?.generation.get() % 32 == (self.0 >> 26) % 32).then_some(row)
    }
}

/// A process's rows.
#[derive(Clone, Copy)]
pub struct Member {
    pub(crate) process: ProcessId,
    rows: LastUser,
}

impl Member {
    #[inline]
    pub(crate) fn last_user(&self, class: Class) -> u32 {
        self.rows.0 | class as u32
    }
}

fn add_counters(sums: &[Wide], counters: &Counters) {
    for (sum, count) in sums.iter().zip(counters.0).filter(|&(_, count)| count != 0) {
        sum.add(count);
    }
}

fn zero(counters: &[Wide]) {
    counters.iter().for_each(|counter| counter.set(0));
}

impl Locked<'_> {
    /// Enters this process. With every row taken by the living, it goes without one.
    pub fn join(&mut self, pid: u32, program_name: &[u8]) -> Member {
        let (program, program_generation) = self.join_program(program_name);
        let rows = self.cache.processes();
        let hand = self.guarded.process_hand.get() as usize % rows.len();
        let mut from_hand = (0..rows.len()).map(|step| (hand + step) % rows.len());
        let free = from_hand.clone().find(|&row| rows[row].token.get() == 0);
        let row = free.or_else(|| {
            from_hand
                .by_ref()
                .take(16)
                .find(|&row| self.is_gone(Token(rows[row].token.get())))
        });
        self.guarded
            .process_hand
            .set(row.map_or(hand + 16, |row| row + 1) as u32);
        let generation = row.map_or(0, |row| {
            let entry = &rows[row];
            entry.token.set(self.cache.token.0);
            entry.pid.set(pid);
            entry.program.set(program as u32);
            zero(&entry.counters);
            entry.generation.add(1)
        });
        let rows = LastUser::new(
            row.unwrap_or(MAX_PROCESSES),
            generation,
            program,
            program_generation,
        );
        Member {
            process: ProcessId(pid),
            rows,
        }
    }

    fn join_program(&self, name: &[u8]) -> (usize, u32) {
        let mut padded = [0; NAME_BYTES];
        padded
            .iter_mut()
            .zip(name)
            .for_each(|(to, &from)| *to = from);
        let name: [u64; NAME_BYTES / 8] = bytemuck::cast(padded);
        let rows = self.cache.programs();
        let named = rows
            .iter()
            .position(|row| row.last_join.get() != 0 && row.name_words() == name);
        let row = named.unwrap_or_else(|| {
            let oldest = (0..rows.len())
                .min_by_key(|&row| rows[row].last_join.get())
                .unwrap_or(0);
            let entry = &rows[oldest];
            entry
                .name
                .iter()
                .zip(name)
                .for_each(|(to, from)| to.set(from));
            entry.generation.add(1);
            entry.runs.set(0);
            zero(&entry.counters);
            oldest
        });
        rows[row].runs.add(1);
        rows[row].last_join.set(self.guarded.joins.add(1).max(1));
        (row, rows[row].generation.get())
    }

    fn own_row(&self, member: &Member) -> Option<&ProcessEntry> {
        let rows = self.cache.processes();
        member
            .rows
            .process(rows)
            .map(|row| &rows[row])
            .filter(|row| row.token.get() == self.cache.token.0)
    }

    /// Adds to the process's, its program's and the cache's counters.
    pub fn count(&mut self, member: &Member, counters: &Counters) {
        add_counters(&self.guarded.totals, counters);
        self.guarded.rivalry.note_reads(counters[Count::Bytes]);
        if let Some(row) = self.own_row(member) {
            add_counters(&row.counters, counters);
        }
        if let Some(row) = member.rows.program(self.cache.programs()) {
            add_counters(&self.cache.programs()[row].counters, counters);
        }
    }

    pub fn leave(&mut self, member: &Member) {
        if let Some(row) = self.own_row(member) {
            row.token.set(0);
        }
    }

    pub(crate) fn reap_processes(&mut self) {
        for row in self.cache.processes() {
            if row.token.get() != 0 && self.is_gone(Token(row.token.get())) {
                row.token.set(0);
            }
        }
    }

    pub fn zero_counters(&mut self) {
        zero(&self.guarded.totals);
        self.cache
            .processes()
            .iter()
            .for_each(|row| zero(&row.counters));
        for row in self.cache.programs() {
            row.runs.set(0);
            zero(&row.counters);
        }
    }
}
