//! Which files a call site will read next: those that followed on the trail last time.
//!
//! Each guess is remembered and scored, whether or not it is acted on. So a call site earns prefetching
//! by guessing right, and one that reads in a new order each time never costs a read from disk.

use bytemuck::{Pod, Zeroable};
use pcc_policy::{FileId, Signature};

use crate::tables::trail::{Place, Step, Trail};

const ROUTES: usize = 8;
/// The most files guessed ahead of one call site.
const DEPTH: usize = 16;
/// A call site may skip at least this many files and still be on its way.
const LEAST_REACH: u64 = 4;
/// A wrong guess costs a read for nothing, and a right one saves only the wait.
const WRONG: i32 = 24;
const MAX_SCORE: i32 = 512;
/// A jump's whole cost is owed, or a short run of right guesses would always pay for it.
const MIN_SCORE: i32 = -WRONG * DEPTH as i32;
const TRUSTED: i32 = 8;

/// One call site's way along the trail.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Route {
    signature: u64,
    last_used: u64,
    /// How many files the last guess covered, all of which a jump would waste.
    reach: u64,
    current: Place,
    /// The last step that has been handed out for fetching, if it is ahead.
    fetched: Place,
    /// The current file's pages that are probably still to be read.
    pages_left: u32,
    score: i32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Foresight {
    clock: u64,
    routes: [Route; ROUTES],
}

fn steps_after<'a>(trail: &'a Trail, place: Place) -> impl Iterator<Item = Step> + 'a {
    std::iter::successors(trail.after(place), |step| trail.after(step.place))
}

impl Foresight {
    fn route(&mut self, signature: Signature) -> &mut Route {
        self.clock = self.clock.wrapping_add(1);
        let known = self
            .routes
            .iter()
            .position(|route| route.signature == signature.0);
        let place = known.unwrap_or_else(|| {
            let stalest = (0..ROUTES)
                .min_by_key(|&place| self.routes[place].last_used)
                .unwrap_or(0);
            self.routes[stalest] = Route {
                signature: signature.0,
                ..Route::default()
            };
            stalest
        });
        self.routes[place].last_used = self.clock;
        &mut self.routes[place]
    }

    /// A call site has begun to read a file, whose step may be `known`. Returns its step.
    pub fn arrive(
        &mut self,
        trail: &Trail,
        signature: Signature,
        file: FileId,
        known: Option<Step>,
    ) -> Option<Step> {
        let route = self.route(signature);
        if let Some(same) = trail.step(route.current).filter(|step| step.file == file) {
            return Some(same);
        }
        let reach = route.reach.clamp(LEAST_REACH, DEPTH as u64) as usize;
        let ahead = || steps_after(trail, route.current).take(reach + 1);
        let (step, change) = match ahead().enumerate().find(|(_, step)| step.file == file) {
            Some((skipped, step)) => (Some(step), 1 - WRONG * skipped as i32),
            // A file that is new to the trail says nothing against the guesses.
            None => match known.or_else(|| trail.find(file)) {
                None => return None,
                step => (
                    step,
                    -WRONG * ahead().take(route.reach.max(1) as usize).count() as i32,
                ),
            },
        };
        route.score = route
            .score
            .saturating_add(change)
            .clamp(MIN_SCORE, MAX_SCORE);
        (route.current, route.pages_left) = step.map(|step| (step.place, step.pages))?;
        step
    }

    /// The call site has read some more pages of the file at `place`.
    pub fn advance(&mut self, place: Place, pages: u32) {
        for route in self
            .routes
            .iter_mut()
            .filter(|route| route.current == place)
        {
            route.pages_left = route.pages_left.saturating_sub(pages);
        }
    }

    /// The step of a file that has just been handed out.
    pub fn guessed(&self, trail: &Trail, file: FileId) -> Option<Step> {
        let route = self.routes.iter().max_by_key(|route| route.last_used)?;
        let mut window = steps_after(trail, route.current).take(DEPTH);
        window
            .find(|step| step.file == file)
            .or_else(|| trail.find(file))
    }

    /// Hands out the steps that are due for the call site that read last, up to `lead` pages ahead of it.
    /// `fetch` returns false when it has had enough.
    pub fn guess(&mut self, trail: &Trail, lead: u32, mut fetch: impl FnMut(Step) -> bool) {
        let Some(route) = self.routes.iter_mut().max_by_key(|route| route.last_used) else {
            return;
        };
        let (mut window, mut length, mut pages) = ([None; DEPTH], 0, route.pages_left);
        for step in steps_after(trail, route.current).take(DEPTH) {
            if pages >= lead {
                break;
            }
            (window[length], length) = (Some(step), length + 1);
            pages = pages.saturating_add(step.pages);
        }
        route.reach = length as u64;
        if route.score < TRUSTED {
            return;
        }
        let window = || window.into_iter().flatten();
        let done = window()
            .position(|step| step.place == route.fetched)
            .map_or(0, |last| last + 1);
        // Several at a time, since reaching closed files has a fixed cost.
        if 2 * done > length {
            return;
        }
        for step in window().skip(done) {
            route.fetched = step.place;
            if !fetch(step) {
                break;
            }
        }
    }
}
