//! A rotation across several tables. The first has room for one element, and the second for two.

use super::*;

fn check(model: fn(Scene)) {
    explore_to(2, move || {
        model(Scene::growing_with(Options { generations: Some(2), ..Options::new(1) }))
    });
}

impl Scene {
    fn add_fresh(&self) -> u64 {
        let hash = self.hash([0, 1]);
        assert_eq!(apply(&self.filter, Op::Add, hash), Outcome::Done);
        hash
    }
}

#[test]
fn rotation_against_growth() {
    check(|scene| {
        scene.rotate();
        let resident = scene.add_fresh();
        let rotation = scene.spawn_rotation();
        let newcomer = scene.add_fresh();
        rotation.join().unwrap();
        assert!(scene.filter.tables() == 2 && scene.filter.contains(resident));
        scene.assert_copies(newcomer, 1);
        (0..2).for_each(|_| scene.rotate());
        assert_eq!(scene.filter.size(), 0);
    });
}

#[test]
fn rotation_against_a_lookup_across_tables() {
    check(|scene| {
        // The new copy goes into the table that a lookup reads first.
        let resident = scene.add_fresh();
        scene.rotate();
        scene.add_fresh();
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        scene.rotate();
        assert!(reader.join().unwrap());
    });
}

#[test]
fn rotation_against_a_delete_across_tables() {
    check(|scene| {
        let resident = scene.add_fresh();
        scene.rotate();
        scene.add_fresh();
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        let rotation = scene.spawn_rotation();
        assert_eq!(apply(&scene.filter, Op::Delete, resident), Outcome::Done);
        rotation.join().unwrap();
        let copies = scene.filter.count(resident).unwrap();
        assert!(copies <= 1);
        scene.assert_copies(resident, copies);
    });
}

#[test]
fn two_add_new_as_a_window_first_grows() {
    check(|scene| {
        let (resident, newcomer) = (scene.add_fresh(), scene.hash([1, 0]));
        let other = scene.spawn_op(Op::AddNew, newcomer);
        let own = apply(&scene.filter, Op::AddNew, newcomer);
        // This leaves room in the first table, for a writer that has not seen the second.
        assert_eq!(apply(&scene.filter, Op::Delete, resident), Outcome::Done);
        assert_ne!(own, other.join().unwrap());
        scene.assert_copies(newcomer, 1);
    });
}
