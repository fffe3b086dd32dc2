use super::*;

#[test]
fn no_damage_makes_the_ledger_panic_or_walk_for_ever() {
    let mut job = Job::new(Kind::Pcc);
    let pass =
        |job: &mut Job, files: u64| (1..=files).try_for_each(|inode| job.try_read(inode, 0..32));
    (0..3).for_each(|_| pass(&mut job, 340).unwrap());
    let (sound, mut chance, mut noticed) = (job.memory.clone(), fastrand::Rng::with_seed(3), 0);
    let written: Vec<_> = (0..sound.len())
        .filter(|&word| sound[word] != 0 || word < 128)
        .collect();
    for _ in 0..300 {
        job.memory.clone_from(&sound);
        for _ in 0..40 {
            let among = if chance.u8(..10) == 0 {
                128
            } else {
                written.len()
            };
            let values = [
                0,
                u64::MAX,
                1 << 63,
                chance.u64(..),
                chance.u64(..5000) << 32 | chance.u64(..5000),
            ];
            job.memory[written[chance.usize(..among)]] = values[chance.usize(..values.len())];
        }
        let outcome = pass(&mut job, 40)
            .and_then(|()| job.ledger()?.file_rows())
            .and_then(|_| job.ledger()?.validate());
        noticed += u32::from(outcome.is_err());
        job.dropped.clear();
    }
    assert!(noticed > 150, "only {noticed} were noticed");
}
