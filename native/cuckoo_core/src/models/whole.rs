//! Work on the whole filter.

use super::*;

#[test]
fn snapshot_against_a_relocation() {
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        let reader = scene.spawn(Filter::to_bytes);
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        let bytes = reader.join().unwrap();
        // Reading checks the size against the table.
        assert_eq!(Filter::from_bytes(&bytes).unwrap().count(resident), Ok(1));
    });
}

#[test]
fn snapshot_against_a_slot_that_changes_hands() {
    check(|scene| {
        // The two have different stripes, and the second write needs the first to have ended.
        apply_at(&scene.filter, Op::Add, [1, 0], 2);
        let reader = scene.spawn(Filter::to_bytes);
        assert_eq!(apply_at(&scene.filter, Op::Delete, [1, 0], 2), Outcome::Done);
        assert_eq!(apply_at(&scene.filter, Op::Add, [1, 0], 1), Outcome::Done);
        let copy = Filter::from_bytes(&reader.join().unwrap()).unwrap();
        let found = [1, 2].map(|fingerprint| copy.contains_fingerprint(1, fingerprint).unwrap());
        assert!(copy.size() <= 1 && found.contains(&true) == (copy.size() == 1));
    });
}

#[test]
fn snapshot_against_growth() {
    explore(|| {
        let scene = Scene::growing();
        let [resident, newcomer] = [[0, 1], [1, 0]].map(|buckets| scene.hash(buckets));
        apply(&scene.filter, Op::Add, resident);
        let reader = scene.spawn(Filter::to_bytes);
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        let copy = Filter::from_bytes(&reader.join().unwrap()).unwrap();
        assert!(copy.contains(resident) && copy.contains(newcomer) == (copy.size() == 2));
    });
}

#[test]
fn lookup_against_an_import() {
    for (bits, slots) in SHAPES {
        explore(move || {
            let [scene, source] = [(); 2].map(|()| Scene::new(bits, slots));
            let resident = scene.hash([0, 1]);
            scene.put(resident, 1);
            source.put(resident, 0);
            let bytes = source.filter.to_bytes();
            let reader = scene.spawn(move |filter| filter.contains(resident));
            scene.filter.turn().import(&bytes).unwrap();
            assert!(reader.join().unwrap());
        });
    }
}
