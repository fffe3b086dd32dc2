//! Asking the kernel for the files that the ledger expects to be read next. Call on our own stack.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use pcc_ledger::{Guesses, Touch, Way};
use pcc_system::{PAGE, page_cache};

use super::hunches::Hunches;
use super::meter::Meter;
use super::reopening::{Reopener, name_of};
use super::touches::Touches;

/// The kernel cuts a longer request short on some disks.
pub const REQUEST_PAGES: u32 = 32;

/// Starts reading exactly these pages.
pub fn request(file: BorrowedFd, pages: Range<u32>) {
    for start in pages.clone().step_by(REQUEST_PAGES as usize) {
        let end = pages.end.min(start.saturating_add(REQUEST_PAGES));
        let [start, end] = [start, end].map(|page| u64::from(page) * PAGE as u64);
        page_cache::request(file, &(start..end));
    }
}

/// Empties `guesses`, notes what came from disk in `touches`, and returns how many pages that is.
pub fn prefetch(
    reopener: &mut Reopener,
    guesses: &mut Guesses,
    touches: &mut Touches,
    hunches: &mut Hunches,
) -> u32 {
    let (mut brought, mut meter) = (0, Meter::default());
    for guess in guesses.iter() {
        reopener.with_file(guess.file, guess.path, |file, stat| {
            let end =
                u64::from(guess.pages).min((stat.st_size as u64).div_ceil(PAGE as u64)) as u32;
            meter.start(name_of(stat));
            request(file, 0..end);
            hunches.add(guess.file, 0..end);
            meter.count(end);
            let disk_pages = meter.measure();
            if disk_pages > 0 {
                touches.push(Touch {
                    file: name_of(stat),
                    end,
                    disk_pages,
                    way: Way::Fetched,
                    ..Touch::default()
                });
                brought += disk_pages;
            }
        });
    }
    guesses.clear();
    brought
}
