use pcc_policy::FileId;

use crate::tables::trail::{Trail, TrailHeader};

#[test]
fn a_step_gives_its_own_path_or_none_and_leads_to_the_next_across_laps() {
    let (mut header, mut index, mut ring): (TrailHeader, _, _) =
        (bytemuck::Zeroable::zeroed(), [0; 64], vec![0; 16 << 10]);
    let (mut trail, mut chance, mut steps) = (
        Trail::new(&mut header, &mut index, &mut ring),
        fastrand::Rng::with_seed(4),
        Vec::new(),
    );
    for file in 1..3000 {
        let longest = if chance.u8(..50) == 0 { 4000 } else { 20 };
        let path = [super::path_of(file), vec![b'x'; chance.usize(..longest)]].concat();
        let place = trail.append(FileId(file), &path, |_| true).unwrap();
        assert_eq!(trail.find(FileId(file)).unwrap().place, place);
        assert_eq!(trail.path(place).unwrap().concat(), path);
        if let Some(&(last, _)) = steps.last() {
            assert_eq!(trail.after(last).unwrap().place, place);
        }
        assert!(trail.after(place).is_none());
        steps.push((place, path));
        let (place, path) = &steps[steps.len() - 1 - chance.usize(..steps.len().min(400))];
        let found = trail.path(*place).map(|pieces| pieces.concat());
        assert!(found.as_ref() == Some(path) || found.is_none() && !trail.lasts(*place));
    }
    assert!(
        trail.path(steps[0].0).is_none()
            && trail.append(FileId(1), &[b'x'; 5000], |_| true).is_none()
    );
}
