//! A thread's dealings with its job's ledger: it hands its touches in, gets its orders, and drops the
//! victims. Everything here runs on our own stack.

use pcc_cache::counters::{Counters, Job};
use pcc_cache::{Cache, Sizing};
use pcc_ledger::{Guesses, Ledger, Memory, Mode, Orders, Reach, Shape, Tally, Victims, Way};
use pcc_policy::{Class, Damaged, FileId, ProcessId};
use pcc_system::PAGE;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::memory::{Allowance, Headroom};

use super::dropping::{Mappings, drop_victims};
use super::hunches::Hunches;
use super::prefetching::prefetch;
use super::reopening::{Lost, Reopener};
use super::touches::Touches;
use crate::files::descriptor::{Descriptors, Kind, with_path};
use crate::runtime::process::Host;
use crate::tiers::memory;

/// A chosen size under this share of the memory was not meant to have the rest.
const MIN_CHOSEN_SHARE: u64 = 16;
/// How long a look at the memory holds while the job reads from disk, and while it does not.
const BUSY_LOOK: i64 = 10 * MILLISECOND;
const IDLE_LOOK: i64 = 1000 * MILLISECOND;
/// The most batches of victims at one visit, so that no read waits long.
const MAX_ROUNDS: usize = 16;
const MAX_GIVEN_BACK: u32 = 256;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Standing {
    /// The thread has not asked yet.
    #[default]
    Unknown = 0,
    /// The page cache is left alone.
    Unused,
    /// The ledger is too small to steer by.
    Sampling,
    Full,
}

/// What holds for the next visit.
#[derive(Clone, Copy, Default)]
pub struct Circumstances {
    /// Other threads could see a descriptor of ours, so only the program's own are used.
    pub may_not_reopen: bool,
    pub is_closing: bool,
}

/// All zeroes is a thread that has not been to the ledger.
#[repr(C)]
pub struct Session {
    standing: Standing,
    orders: Orders,
    shape: Shape,
    visited: Tick,
    looked: Tick,
    /// What the process has read from disk, and the job has not been told of.
    disk_bytes: u64,
    pub circumstances: Circumstances,
    lost: Lost,
    victims: Victims,
    guesses: Guesses,
    pub hunches: Hunches,
}

fn in_pages(headroom: Headroom) -> Memory {
    let pages = |bytes| bytes / PAGE as u64;
    Memory {
        free: pages(headroom.free),
        cached: pages(headroom.cached),
        mapped: pages(headroom.mapped),
        refaults: pages(headroom.refaulted),
    }
}

/// A closed file is found again by its path, but only where opening it changes nothing.
fn note_paths(
    ledger: &mut Ledger,
    descriptors: &Descriptors,
    touches: &[pcc_ledger::Touch],
) -> Result<(), Damaged> {
    for touch in touches
        .chunk_by(|a, b| a.file == b.file)
        .map(|same| same[0])
    {
        if touch.way != Way::Served
            && ledger.wants_path(touch.file)
            && let Some(descriptor) = descriptors.of_file(touch.file).filter(|descriptor| {
                descriptor.kind == Kind::File && !descriptor.filesystem.is_remote()
            })
        {
            with_path(descriptor.file(), |path| ledger.set_path(touch.file, path)).transpose()?;
        }
    }
    Ok(())
}

impl Session {
    pub fn start_over(&mut self) {
        (
            self.standing,
            self.orders,
            self.visited,
            self.looked,
            self.disk_bytes,
        ) = Default::default();
    }

    #[inline]
    pub fn standing(&self) -> Standing {
        self.standing
    }

    #[inline]
    pub fn orders(&self) -> Orders {
        self.orders
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn add_disk_bytes(&mut self, bytes: u64) {
        self.disk_bytes += bytes;
    }

    pub fn has_news(&self) -> bool {
        self.disk_bytes > 0
    }

    pub fn is_stale(&self, now: Tick) -> bool {
        now.0 - self.visited.0 > IDLE_LOOK
    }

    /// Returns how many pages it has fetched since it told the ledger.
    pub fn visit(
        &mut self,
        host: &Host,
        cache: &Cache,
        descriptors: &Descriptors,
        waiting: &mut Touches,
        counts: &mut Counters,
        mappings: &mut dyn Mappings,
    ) -> u32 {
        let (now, geometry) = (Tick::now(), cache.geometry());
        self.visited = now;
        waiting.close_extents(self.shape.extent_shift);
        let touches = waiting.take();
        let is_used = |job: &Allowance| {
            geometry.sizing != Sizing::Chosen || geometry.size >= job.bytes / MIN_CHOSEN_SHARE
        };
        let Some(job) = memory::job(now).filter(is_used) else {
            (self.standing, self.orders) = (Standing::Unused, Orders::default());
            return 0;
        };
        let is_busy =
            self.standing == Standing::Full && touches.iter().any(|touch| touch.disk_pages > 0);
        let is_due = self.orders.wants_look
            || now.0 - self.looked.0 >= if is_busy { BUSY_LOOK } else { IDLE_LOOK };
        let headroom = is_due
            .then(|| memory::look(now))
            .flatten()
            .inspect(|_| self.looked = now);

        let mut tally = Tally::default();
        let segment_pages = (i64::from(geometry.config.slots) - cache.room()) as u64
            * (cache.block_size() / PAGE) as u64;
        // Beside a chosen size the page cache is not the kernel's whole share, and is used at once.
        let disk_bytes = if geometry.sizing == Sizing::Chosen {
            job.bytes
        } else {
            self.disk_bytes
        };
        let lost = std::mem::take(&mut self.lost);
        let mut hand_in = |ledger: &mut Ledger| {
            for file in lost.into_iter().filter(|&file| file != FileId::default()) {
                ledger.disown_path(file)?;
            }
            // The estimate needs some idea of the memory, and the look has the touches in it already.
            if let Some(headroom) = headroom.filter(|_| ledger.orders().capacity == 0) {
                ledger.look(in_pages(headroom))?;
            }
            for touch in touches {
                ledger.apply(
                    touch,
                    ProcessId(host.process.pid()),
                    segment_pages,
                    &mut tally,
                )?;
            }
            note_paths(ledger, descriptors, touches)?;
            mappings.consult(ledger, touches, &mut tally)?;
            headroom.map_or(Ok(()), |headroom| ledger.look(in_pages(headroom)))
        };
        let Some(mut locked) = cache.lock() else {
            self.orders = Orders::default();
            return 0;
        };
        self.disk_bytes = 0;
        self.standing = match locked.prepare_ledger(job, disk_bytes) {
            Some(true) => Standing::Full,
            Some(false) => Standing::Sampling,
            None => Standing::Unused,
        };
        if locked
            .with_ledger(job, |ledger| {
                hand_in(ledger)?;
                if host.settings.prefetch
                    && self.standing == Standing::Full
                    && !self.circumstances.may_not_reopen
                {
                    ledger.take_guesses(&mut self.guesses, |file, pages| {
                        self.hunches.add(file, 0..pages)
                    });
                }
                self.take_orders(ledger, descriptors)
            })
            .is_none()
        {
            (self.standing, self.orders) = (Standing::Unused, Orders::default());
        }
        // Under thrash one policy should have all the memory, and the page cache serves a hit as fast.
        if self.orders.mode == Mode::Steering && geometry.sizing == Sizing::Automatic {
            locked.discharge(job, MAX_GIVEN_BACK);
        }
        drop(locked);
        for (class, pages) in Class::ALL.into_iter().zip(tally.classes) {
            counts[class] += pages;
        }
        counts[Job::Gained] += tally.gained * PAGE as u64;
        counts[Job::Lost] += tally.lost * PAGE as u64;

        let mut lost = Lost::default();
        let mut reopener =
            Reopener::new(host, cache, &mut lost, !self.circumstances.may_not_reopen);
        for round in 1..=MAX_ROUNDS {
            let has_more = self.victims.is_full() && round < MAX_ROUNDS;
            for victim in self.victims.by_file() {
                victim
                    .pages()
                    .for_each(|pages| self.hunches.remove(victim.file.id(), pages));
            }
            counts[Job::Dropped] += drop_victims(
                host,
                &mut reopener,
                descriptors,
                mappings,
                &mut self.victims,
            );
            if !has_more {
                break;
            }
            cache.lock().and_then(|mut locked| {
                locked.with_ledger(job, |ledger| self.take_orders(ledger, descriptors))
            });
        }
        let prefetched = prefetch(&mut reopener, &mut self.guesses, waiting, &mut self.hunches);
        counts[Job::Prefetched] += u64::from(prefetched) * PAGE as u64;
        self.lost = lost;
        prefetched
    }

    fn take_orders(
        &mut self,
        ledger: &mut Ledger,
        descriptors: &Descriptors,
    ) -> Result<(), Damaged> {
        if self.standing == Standing::Full {
            let Circumstances {
                may_not_reopen,
                is_closing,
            } = self.circumstances;
            let has = &|file| !may_not_reopen || descriptors.of_file(file).is_some();
            ledger.take_victims(&mut self.victims, Reach { has, is_closing })?;
        }
        (self.orders, self.shape) = (ledger.orders(), ledger.shape());
        if self.standing != Standing::Full {
            self.orders.mode = Mode::Watching;
        }
        Ok(())
    }
}
