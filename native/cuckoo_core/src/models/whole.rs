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
fn lookup_against_an_import() {
    for (bits, slots) in SHAPES {
        explore(move || {
            let [scene, source] = [(); 2].map(|()| Scene::new(bits, slots));
            let resident = scene.hash([0, 1]);
            scene.put(resident, 1);
            source.put(resident, 0);
            let bytes = source.filter.to_bytes();
            let reader = scene.spawn(move |filter| filter.contains(resident));
            scene.filter.import(&bytes).unwrap();
            assert!(reader.join().unwrap());
        });
    }
}
