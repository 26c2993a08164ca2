//! A filter that adds a table.

use super::*;
use crate::locking::{Quota, Shard};

#[test]
fn lookup_against_growth() {
    explore(|| {
        let scene = Scene::growing();
        let [resident, newcomer] = [[0, 1], [1, 0]].map(|buckets| scene.hash(buckets));
        apply(&scene.filter, Op::Add, resident);
        let reader =
            scene.spawn(move |filter| (filter.contains(resident), filter.contains(newcomer)));
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        assert!(reader.join().unwrap().0);
        assert!(scene.filter.tables() == 2 && scene.filter.contains(newcomer));
    });
}

#[test]
fn lookup_against_a_copy_that_changes_tables() {
    explore(|| {
        let scene = Scene::growing();
        let [first, resident, last] = [[0, 1]; 3].map(|buckets| scene.hash(buckets));
        for (op, hash) in
            [(Op::Add, first), (Op::Add, resident), (Op::Add, last), (Op::Delete, first)]
        {
            assert_eq!(apply(&scene.filter, op, hash), Outcome::Done);
        }
        // The second table is at capacity: the copy goes into the first, and the delete
        // takes the one in the second.
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        assert_eq!(apply(&scene.filter, Op::Delete, resident), Outcome::Done);
        assert!(reader.join().unwrap());
    });
}

#[test]
fn two_add_new_across_growth() {
    explore(|| {
        let scene = Scene::growing();
        let [resident, newcomer] = [[0, 1]; 2].map(|buckets| scene.hash(buckets));
        apply(&scene.filter, Op::Add, resident);
        let other = scene.spawn_op(Op::AddNew, newcomer);
        let outcomes = [apply(&scene.filter, Op::AddNew, newcomer), other.join().unwrap()];
        assert!(
            outcomes.contains(&Outcome::Done) && outcomes.contains(&Outcome::AlreadyExists),
            "{outcomes:?}"
        );
        assert_eq!(scene.filter.tables(), 2);
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn a_quota_gives_out_exactly_its_total() {
    explore(|| {
        let quota = Arc::new(Quota::new(4));
        let other = quota.clone();
        let other = spawn(move || other.take(Shard(1)));
        assert!((0..3).all(|_| quota.take(Shard(0))) && other.join().unwrap());
        assert!(!quota.take(Shard(0)) && quota.used() == 4);
    });
}
