//! The ledger against a model of the kernel: an LRU list of pages under a limit.

mod damage;
mod steering;
mod trail;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use pcc_policy::{Config, Kind, Params, ProcessId, Signature};

use crate::tables::pool::Checked;
use crate::{FileName, Guesses, Ledger, Memory, Reach, Shape, Tally, Touch, Victims};

const LIMIT: u64 = 8192;

type Page = (FileName, u32);

#[derive(Default)]
struct Kernel {
    limit: u64,
    clock: u64,
    last_used: HashMap<Page, u64>,
    by_age: BTreeMap<u64, Page>,
    disk_pages: u64,
}

impl Kernel {
    /// Says whether the page came from disk.
    fn read(&mut self, page: Page) -> bool {
        let was_resident = self.drop_page(page);
        self.clock += 1;
        self.last_used.insert(page, self.clock);
        self.by_age.insert(self.clock, page);
        while self.by_age.len() as u64 > self.limit {
            let (_, oldest) = self.by_age.pop_first().unwrap();
            self.last_used.remove(&oldest);
        }
        self.disk_pages += u64::from(!was_resident);
        !was_resident
    }

    fn drop_page(&mut self, page: Page) -> bool {
        let age = self.last_used.remove(&page);
        age.inspect(|age| _ = self.by_age.remove(age)).is_some()
    }
}

/// A job under the ledger, beside the same job under the kernel alone.
struct Job {
    shape: Shape,
    config: Config,
    memory: Vec<u64>,
    steered: Kernel,
    alone: Kernel,
    tally: Tally,
    /// The inode that another cgroup holds all of.
    neighbours: Option<u64>,
    dropped: Vec<Page>,
    guessed: Vec<Vec<u8>>,
}

fn file(inode: u64) -> FileName {
    FileName { device: 1, inode }
}

fn path_of(inode: u64) -> Vec<u8> {
    format!("/data/set/folder-{}/file-{inode}", inode / 50).into_bytes()
}

impl Job {
    fn new(kind: Kind) -> Self {
        let config = Config {
            kind,
            slots: 0,
            block_size: 4096,
            params: Params::default(),
        };
        let shape = Shape::fitting(LIMIT, 1 << 20, &config).unwrap();
        let kernel = || Kernel {
            limit: LIMIT,
            ..Kernel::default()
        };
        Self {
            shape,
            config,
            memory: vec![0; shape.bytes(&config) / 8],
            steered: kernel(),
            alone: kernel(),
            tally: Tally::default(),
            neighbours: None,
            dropped: Vec::new(),
            guessed: Vec::new(),
        }
    }

    fn ledger(&mut self) -> Checked<Ledger<'_>> {
        Ledger::open(
            self.shape,
            &self.config,
            bytemuck::cast_slice_mut(&mut self.memory),
            &|_| true,
        )
    }

    fn try_read(&mut self, inode: u64, pages: Range<u32>) -> Checked<()> {
        let (file, mut disk_pages) = (file(inode), 0);
        for page in pages.clone().filter(|_| self.neighbours != Some(inode)) {
            disk_pages += u32::from(self.steered.read((file, page)));
            self.alone.read((file, page));
        }
        let cached = self.steered.by_age.len() as u64;
        let memory = Memory {
            free: self.steered.limit.saturating_sub(cached),
            cached,
            ..Memory::default()
        };
        let touch = Touch {
            file,
            first: pages.start,
            end: pages.end,
            signature: Signature(7),
            ..Touch::default()
        };
        let brought = Touch {
            end: pages.start,
            disk_pages,
            ..touch
        };
        let (mut tally, mut victims, mut guesses) =
            (self.tally, Victims::default(), Guesses::default());
        let mut ledger = self.ledger()?;
        for touch in [brought, touch].iter().skip(usize::from(disk_pages == 0)) {
            ledger.apply(touch, ProcessId(1), 0, &mut tally)?;
        }
        if ledger.wants_path(file) {
            ledger.set_path(file, &path_of(inode))?;
        }
        ledger.look(memory)?;
        ledger.take_guesses(&mut guesses, |_, _| ());
        ledger.take_victims(&mut victims, Reach::ALL)?;
        self.tally = tally;
        self.guessed
            .extend(guesses.iter().map(|guess| guess.path.to_vec()));
        for victim in victims.by_file() {
            for page in victim.pages().flat_map(|pages| pages.take(1024)) {
                self.steered.drop_page((victim.file, page));
                self.dropped.push((victim.file, page));
            }
        }
        Ok(())
    }

    fn read(&mut self, inode: u64, pages: Range<u32>) {
        self.try_read(inode, pages).unwrap();
    }

    fn scan(&mut self, inode: u64, pages: u64) {
        (0..pages as u32)
            .step_by(32)
            .for_each(|first| self.read(inode, first..first + 32));
    }

    fn ratio(&self) -> f64 {
        self.steered.disk_pages as f64 / self.alone.disk_pages as f64
    }
}
