//! Who uses the cache: a row per living process, and a row per program that outlives them.

use pcc_policy::{Class, ProcessId};

use crate::counters::{Counters, ROW_COUNTERS};
use crate::shared_memory::integers::{Wide, Word, shared_struct, view};
use crate::shared_memory::layout::MAX_PROCESSES;
use crate::shared_memory::liveness::Token;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;

/// Program names are cut to this many bytes.
const NAME_BYTES: usize = 32;

shared_struct! {
    pub(crate) struct ProcessEntry {
        token: Word,
        pid: Word,
        program: Word,
        generation: Word,
        counters: [Wide; ROW_COUNTERS],
    }
}

impl ProcessEntry {
    pub(crate) fn token(&self) -> Token {
        Token(self.token.get())
    }

    pub(crate) fn pid(&self) -> u32 {
        self.pid.get()
    }

    /// Its program's row.
    pub(crate) fn program(&self) -> usize {
        self.program.get() as usize
    }

    pub(crate) fn counters(&self) -> Counters {
        read_counters(&self.counters)
    }
}

shared_struct! {
    pub(crate) struct ProgramEntry {
        name: [Wide; NAME_BYTES / 8],
        /// Zero while the row is free.
        last_join: Word,
        generation: Word,
        runs: Wide,
        counters: [Wide; ROW_COUNTERS],
    }
}

impl ProgramEntry {
    pub(crate) fn is_in_use(&self) -> bool {
        self.last_join.get() != 0
    }

    pub(crate) fn runs(&self) -> u64 {
        self.runs.get()
    }

    pub(crate) fn counters(&self) -> Counters {
        read_counters(&self.counters)
    }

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
    pub(super) fn decode(user: u32) -> Option<Self> {
        (user & Self::PLACED != 0).then_some(Self(user))
    }

    #[inline]
    pub(super) fn encode(self) -> u32 {
        self.0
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
    process: ProcessId,
    rows: LastUser,
}

impl Member {
    #[inline]
    pub(crate) fn last_user(&self, class: Class) -> LastUser {
        LastUser(self.rows.0 | class as u32)
    }

    #[inline]
    pub(crate) fn process(&self) -> ProcessId {
        self.process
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

fn read_counters(words: &[Wide]) -> Counters {
    let mut counters = Counters::default();
    counters
        .0
        .iter_mut()
        .zip(words)
        .for_each(|(to, from)| *to = from.get());
    counters
}

/// The page tables of this many processes are too small to look for the dead among them.
const FEW: u32 = 8;

shared_struct! {
    struct Head {
        hand: Word,
        joins: Word,
        /// The rows that are taken.
        members: Word,
    }
}

/// The rows of processes and programs, and the whole cache's counters.
#[derive(Clone, Copy)]
pub(crate) struct Processes<'a> {
    segment: &'a Segment,
}

impl<'a> Processes<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn head(self) -> &'a Head {
        view(&self.segment.header().guarded.processes)
    }

    pub(crate) fn rows(self) -> &'a [ProcessEntry] {
        self.segment.processes()
    }

    pub(crate) fn programs(self) -> &'a [ProgramEntry] {
        self.segment.programs()
    }

    pub(crate) fn totals(self) -> Counters {
        read_counters(&self.segment.header().guarded.totals)
    }

    /// How many processes have a row, some of which may have been killed. Needs no lock.
    pub(crate) fn members(self) -> u32 {
        self.head().members.get().min(self.rows().len() as u32)
    }

    fn free(self, row: &ProcessEntry) {
        row.token.set(0);
        self.head().members.set(self.members().saturating_sub(1));
    }

    fn free_if_gone(self, held: &mut Held, row: &ProcessEntry) {
        if row.token.get() != 0 && held.is_gone(Token(row.token.get())) {
            self.free(row);
        }
    }

    /// Enters this process. With every row taken by the living, it goes without one.
    pub(crate) fn join(self, held: &mut Held, pid: u32, program_name: &[u8]) -> Member {
        let (program, program_generation) = self.join_program(program_name);
        let rows = self.rows();
        // Once their number matters, each new process looks after two others.
        if self.members() > FEW {
            let turn = self.head().joins.get() as usize * 2;
            (turn..turn + 2).for_each(|row| self.free_if_gone(held, &rows[row % rows.len()]));
        }
        let hand = self.head().hand.get() as usize % rows.len();
        let mut from_hand = (0..rows.len()).map(|step| (hand + step) % rows.len());
        let free = from_hand.clone().find(|&row| rows[row].token.get() == 0);
        self.head()
            .members
            .set(self.members() + u32::from(free.is_some()));
        let row = free.or_else(|| {
            from_hand
                .by_ref()
                .take(16)
                .find(|&row| held.is_gone(Token(rows[row].token.get())))
        });
        self.head()
            .hand
            .set(row.map_or(hand + 16, |row| row + 1) as u32);
        let generation = row.map_or(0, |row| {
            let entry = &rows[row];
            entry.token.set(self.segment.token().0);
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

    fn join_program(self, name: &[u8]) -> (usize, u32) {
        let mut padded = [0; NAME_BYTES];
        padded
            .iter_mut()
            .zip(name)
            .for_each(|(to, &from)| *to = from);
        let name: [u64; NAME_BYTES / 8] = bytemuck::cast(padded);
        let rows = self.programs();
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
        rows[row].last_join.set(self.head().joins.add(1).max(1));
        (row, rows[row].generation.get())
    }

    fn own_row(self, member: &Member) -> Option<&'a ProcessEntry> {
        let rows = self.rows();
        member
            .rows
            .process(rows)
            .map(|row| &rows[row])
            .filter(|row| row.token.get() == self.segment.token().0)
    }

    /// Adds to the process's, its program's and the cache's counters.
    pub(crate) fn count(self, member: &Member, counters: &Counters) {
        add_counters(&self.segment.header().guarded.totals, counters);

        if let Some(row) = self.own_row(member) {
            add_counters(&row.counters, counters);
        }
        if let Some(row) = member.rows.program(self.programs()) {
            add_counters(&self.programs()[row].counters, counters);
        }
    }

    pub(crate) fn leave(self, member: &Member) {
        if let Some(row) = self.own_row(member) {
            self.free(row);
        }
    }

    pub(crate) fn reap(self, held: &mut Held) {
        self.rows()
            .iter()
            .for_each(|row| self.free_if_gone(held, row));
    }

    pub(crate) fn zero_counters(self) {
        zero(&self.segment.header().guarded.totals);
        self.rows().iter().for_each(|row| zero(&row.counters));
        for row in self.programs() {
            row.runs.set(0);
            zero(&row.counters);
        }
    }
}
