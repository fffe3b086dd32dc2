use super::*;
use crate::Mode;
use crate::judging::control::Control;

const LOOP: u64 = LIMIT * 4 / 3 / 32 * 32;

#[test]
fn a_loop_reads_little_more_than_what_does_not_fit_and_the_saving_is_known() {
    for kind in [Kind::Pcc, Kind::Gain, Kind::Ubm, Kind::Hybrid] {
        let mut job = Job::new(kind);
        (0..10).for_each(|_| job.scan(1, LOOP));
        job.ledger().unwrap().validate().unwrap();
        assert!(job.ratio() < 0.45, "{kind:?}: {}", job.ratio());
        let error = (job.tally.gained - job.tally.lost)
            .abs_diff(job.alone.disk_pages - job.steered.disk_pages);
        assert!(
            error < job.alone.disk_pages / 20,
            "{kind:?}: off by {error}"
        );
    }
}

#[test]
fn a_job_that_fits_and_a_scan_drop_nothing() {
    let mut job = Job::new(Kind::Pcc);
    (0..5).for_each(|_| job.scan(1, LIMIT - 64));
    job.scan(2, 5 * LIMIT);
    assert_eq!(job.dropped, []);
    assert!(job.ledger().unwrap().summary().held > LIMIT * 9 / 10);
}

#[test]
fn pages_that_the_job_found_resident_are_never_victims() {
    let mut job = Job::new(Kind::Pcc);
    job.neighbours = Some(2);
    for _ in 0..5 {
        job.scan(1, LOOP);
        job.scan(2, LIMIT / 4);
    }
    assert!(!job.dropped.is_empty() && job.dropped.iter().all(|page| page.0 == file(1)));
}

#[test]
fn found_pages_become_the_jobs_once_it_has_read_them_from_disk() {
    let mut job = Job::new(Kind::Pcc);
    (0..LIMIT as u32).for_each(|page| _ = job.steered.read((file(1), page)));
    job.steered.disk_pages = 0;
    (0..10).for_each(|_| job.scan(1, LOOP));
    assert!(job.ledger().unwrap().summary().held > LIMIT * 3 / 4);
    assert!(job.ratio() < 0.45, "{}", job.ratio());
}

#[test]
fn the_ledger_follows_a_room_that_shrinks_and_grows() {
    let mut job = Job::new(Kind::Pcc);
    for limit in [LIMIT, LIMIT / 2, LIMIT] {
        job.steered.limit = limit;
        (0..4).for_each(|_| job.scan(1, LOOP));
        let before = job.steered.disk_pages;
        job.scan(1, LOOP);
        let hits = LOOP - (job.steered.disk_pages - before);
        assert!(hits > limit * 8 / 10, "{hits} hits in {limit}");
    }
}

#[test]
fn a_new_loop_takes_the_memory_of_one_that_has_ended() {
    let mut job = Job::new(Kind::Pcc);
    (0..5).for_each(|_| job.scan(1, LOOP));
    (0..6).for_each(|_| job.scan(2, LOOP));
    let before = job.steered.disk_pages;
    job.scan(2, LOOP);
    assert!(job.steered.disk_pages - before < LOOP * 4 / 10);
}

#[test]
fn reads_that_suit_the_kernel_cost_little_more() {
    for drift in [0, 1] {
        let (mut job, mut chance) = (Job::new(Kind::Pcc), fastrand::Rng::with_seed(1));
        let window = if drift == 0 { 2 * LIMIT } else { LIMIT * 5 / 4 } as u32 / 8;
        for step in 0..12_000 {
            let first = (step * drift / 4 + chance.u32(..window)) * 8;
            job.read(1, first..first + 8);
        }
        assert!(job.ratio() < 1.10, "{drift}: {}", job.ratio());
    }
}

#[test]
fn steering_stands_aside_while_it_loses_and_rests_longer_each_time() {
    let mut control: Control = bytemuck::Zeroable::zeroed();
    control.look(Memory {
        cached: LIMIT,
        ..Memory::default()
    });
    let mut lose_and_rest = || {
        control.note_reuse(LIMIT, u64::MAX, LIMIT, true, LIMIT);
        assert_eq!(control.mode(), Mode::Steering);
        control.note_saved(-(LIMIT as i64) / 4);
        assert_eq!((control.mode(), control.excess()), (Mode::Resting, 0));
        (1..100).find(|_| {
            control.advance(LIMIT as u32, LIMIT);
            control.mode() == Mode::Watching
        })
    };
    assert_eq!([(); 3].map(|()| lose_and_rest()), [2, 4, 8].map(Some));
}

#[test]
fn only_files_that_come_in_the_same_order_and_are_absent_are_guessed() {
    let guesses_of_last_pass = |is_shuffled: bool| {
        let (mut job, mut chance) = (Job::new(Kind::Pcc), fastrand::Rng::with_seed(2));
        let (mut inodes, mut missed): (Vec<u64>, _) = ((1..=LOOP / 8).collect(), Vec::new());
        for _ in 0..4 {
            if is_shuffled {
                chance.shuffle(&mut inodes);
            }
            job.guessed.clear();
            missed.clear();
            for &inode in &inodes {
                let before = job.steered.disk_pages;
                job.read(inode, 0..8);
                missed.extend((job.steered.disk_pages > before).then(|| path_of(inode)));
            }
        }
        (job.guessed, missed)
    };
    let (guessed, missed) = guesses_of_last_pass(false);
    let right = guessed.iter().filter(|path| missed.contains(path)).count();
    assert!(
        right * 10 > missed.len() * 9 && right * 10 > guessed.len() * 9,
        "{right} of {} and {}",
        missed.len(),
        guessed.len()
    );
    assert_eq!(guesses_of_last_pass(true).0.len(), 0);
}

#[test]
fn a_call_site_that_leaves_out_runs_of_files_wastes_few_guesses() {
    let (mut job, mut chance) = (Job::new(Kind::Pcc), fastrand::Rng::with_seed(3));
    let inodes: Vec<u64> = (1..=LOOP / 6).collect();
    inodes.iter().for_each(|&inode| job.read(inode, 0..8));
    let (mut left_out, mut wasted) = (0, 0);
    for _ in 0..4 {
        let (skipped, read): (Vec<_>, Vec<_>) =
            inodes.chunks(12).partition(|_| chance.u32(..6) == 0);
        read.concat()
            .iter()
            .for_each(|&inode| job.read(inode, 0..8));
        let (skipped, guessed) = (skipped.concat(), std::mem::take(&mut job.guessed));
        left_out += skipped.len();
        wasted += skipped
            .iter()
            .filter(|&&inode| guessed.contains(&path_of(inode)))
            .count();
    }
    assert!(
        job.ratio() < 0.9 && wasted * 20 < left_out,
        "{wasted} of {left_out}"
    );
}
