//! Calls on one element, against each other.

use super::*;

#[test]
fn two_stripes_claim_one_slot() {
    check(|scene| {
        let other = scene.spawn(|filter| apply_at(filter, Op::Add, [1, 0], 1));
        assert_eq!(apply_at(&scene.filter, Op::Add, [1, 0], 2), Outcome::Done);
        assert_eq!(other.join().unwrap(), Outcome::Done);
        for fingerprint in [1, 2] {
            assert_eq!(apply_at(&scene.filter, Op::Delete, [1, 0], fingerprint), Outcome::Done);
        }
    });
}

#[test]
fn add_new_against_a_half_written_slot() {
    explore(|| {
        // Emptying the slot clears its low 18 bits first, which leaves the other's fingerprint.
        let (scene, part) = (Scene::new(23, 2), 1 << 20);
        apply_at(&scene.filter, Op::Add, [1, 0], part | 1);
        let other = scene.spawn(move |filter| apply_at(filter, Op::AddNew, [1, 0], part));
        assert_eq!(apply_at(&scene.filter, Op::Delete, [1, 0], part | 1), Outcome::Done);
        assert_eq!(other.join().unwrap(), Outcome::Done);
    });
}

#[test]
fn two_adds_to_a_unique_filter() {
    check(|mut scene| {
        Arc::get_mut(&mut scene.filter).unwrap().config.unique = true;
        let (_, newcomer) = scene.one_move();
        let other = scene.spawn_op(Op::Add, newcomer);
        assert_eq!(
            [apply(&scene.filter, Op::Add, newcomer), other.join().unwrap()],
            [Outcome::Done; 2]
        );
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn lookup_against_a_relocation() {
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        assert!(reader.join().unwrap());
    });
}

#[test]
fn lookup_against_a_path_of_two_relocations() {
    fn model<const MOVES_FIRST: bool>(scene: Scene) {
        let (near, newcomer) = scene.one_move();
        let far = scene.fill(0, 3);
        let resident = if MOVES_FIRST { far } else { near };
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        assert!(reader.join().unwrap());
    }
    check(model::<true>);
    check(model::<false>);
}

#[test]
fn lookup_against_a_relocation_there_and_back() {
    check(|scene| {
        let resident = scene.fill(1, 0);
        let reader = scene.spawn(move |filter| filter.contains(resident));
        for buckets in [[1, 0], [0, 1]] {
            let home = Home { buckets, ..home(&scene.filter, resident) };
            let lock = scene.filter.stripes.lock(home.fingerprint).unwrap();
            assert!(dispatch!(scene.filter, table => table.relocate(&home, &lock), _ => false));
        }
        assert!(reader.join().unwrap());
    });
}

#[test]
fn lookup_against_adding_one_copy_and_deleting_another() {
    check(|scene| {
        // The twin has the resident's fingerprint, and its buckets the other way round.
        let resident = scene.hash([0, 1]);
        let twin = Home { buckets: [1, 0], ..home(&scene.filter, resident) };
        scene.put(resident, 1);
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        let budget = Budget::unlimited();
        let deleted = dispatch!(scene.filter, table => scene.filter.run(table, Op::Delete, &twin, &budget), _ => unreachable!());
        assert_eq!(deleted, Ok(Outcome::Done));
        assert!(reader.join().unwrap());
    });
}

#[test]
fn delete_against_a_relocation() {
    check(|scene| delete_against(&scene, scene.one_move()));
}

#[test]
fn delete_against_a_failed_search_at_capacity() {
    explore(|| {
        let scene = Scene::new(64, 1);
        let resident = scene.fill(1, 0);
        let capacity = scene.filter.size();
        let searcher = scene.spawn(move |filter| filter.stripes.jam(capacity));
        assert_eq!(apply(&scene.filter, Op::Delete, resident), Outcome::Done);
        // As the deleter's next add would see it, and then any other.
        assert!(!scene.filter.stripes.is_jammed());
        searcher.join().unwrap();
        assert!(!scene.filter.stripes.is_jammed());
    });
}

#[test]
fn two_add_new_that_both_need_a_relocation() {
    check(|scene| {
        two_add_new(&scene, scene.one_move());
    });
}

#[test]
fn two_relocations_that_cross() {
    check(|scene| {
        // Bucket 1 to 0 and bucket 4 to 5: neighbours in a word, or on one stripe.
        let (first, first_newcomer) = scene.one_move();
        let second = scene.fill(4, 5);
        scene.fill(3, 4);
        let second_newcomer = scene.hash([4, 3]);
        let other = scene.spawn_op(Op::Add, second_newcomer);
        assert_eq!(apply(&scene.filter, Op::Add, first_newcomer), Outcome::Done);
        assert_eq!(other.join().unwrap(), Outcome::Done);
        for hash in [first, second, first_newcomer, second_newcomer] {
            scene.assert_copies(hash, 1);
        }
    });
}

#[test]
fn two_relocations_into_one_bucket() {
    check(|scene| {
        let (first, first_newcomer) = scene.one_move();
        let second = scene.fill(3, 0);
        scene.fill(4, 3);
        let second_newcomer = scene.hash([3, 4]);
        let other = scene.spawn_op(Op::Add, second_newcomer);
        let first_outcome = apply(&scene.filter, Op::Add, first_newcomer);
        for (hash, outcome) in
            [(first_newcomer, first_outcome), (second_newcomer, other.join().unwrap())]
        {
            scene.assert_copies(hash, (outcome == Outcome::Done).into());
        }
        scene.assert_copies(first, 1);
        scene.assert_copies(second, 1);
    });
}

pub(super) fn delete_against(scene: &Scene, (resident, newcomer): (u64, u64)) {
    let deleter = scene.spawn_op(Op::Delete, resident);
    assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
    assert_eq!(deleter.join().unwrap(), Outcome::Done);
    scene.assert_copies(resident, 0);
    scene.assert_copies(newcomer, 1);
}

pub(super) fn two_add_new(scene: &Scene, (resident, newcomer): (u64, u64)) {
    let other = scene.spawn_op(Op::AddNew, newcomer);
    let outcomes = [apply(&scene.filter, Op::AddNew, newcomer), other.join().unwrap()];
    assert!(
        outcomes.contains(&Outcome::Done) && outcomes.contains(&Outcome::AlreadyExists),
        "{outcomes:?}"
    );
    scene.assert_copies(newcomer, 1);
    scene.assert_copies(resident, 1);
}
