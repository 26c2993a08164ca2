//! Races, checked by loom on the real code: `make loom`.
//!
//! Each model lays out a table of eight buckets by hand, so that an add must move the
//! fingerprint that another thread is after. Readers are spawned and the main thread
//! writes: the other way round, loom misses interleavings with a load-then-store.

use loom::sync::Arc;
use loom::thread::{JoinHandle, spawn, yield_now};

use crate::filter::storage::dispatch;
use crate::locking::Stripes;
use crate::store::Store;
use crate::table::placement::{Home, remix};
use crate::{Budget, Config, Filter, Op, Options, Outcome, Stall};

/// Fingerprint bits and bucket slots: the default, a word a slot, and one whose slots
/// straddle words (the first of bucket 1 takes bits 46 to 68).
const SHAPES: [(u32, u32); 3] = [(16, 4), (64, 1), (23, 2)];

fn check(model: fn(Scene)) {
    for (bits, slots) in SHAPES {
        explore(move || model(Scene::new(bits, slots)));
    }
}

fn explore(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.max_branches = 100_000;
    builder.preemption_bound.get_or_insert(3);
    builder.check(model);
}

struct Scene {
    filter: Arc<Filter>,
    next: std::cell::Cell<u64>,
}

impl Scene {
    fn new(fingerprint_bits: u32, bucket_slots: u32) -> Self {
        let default = Config::plan(&Options::new(1)).unwrap();
        let mut filter = Filter::new(Config {
            buckets: 8,
            fingerprint_bits,
            bucket_slots,
            max_evictions: 3,
            ..default
        })
        .unwrap();
        filter.stripes = Stripes::new(4).unwrap();
        Self::of(filter)
    }

    fn growing() -> Self {
        let default = Config::plan(&Options::new(1)).unwrap();
        let config = Config { buckets: 2, bucket_slots: 2, grow_to: Some(100), ..default };
        let mut filter = Filter::new(config).unwrap();
        filter.stripes = Stripes::new(2).unwrap();
        Self::of(filter)
    }

    fn of(filter: Filter) -> Self {
        Self { filter: Arc::new(filter), next: 0.into() }
    }

    /// A fresh hash with these two buckets, in this order.
    fn hash(&self, buckets: [u64; 2]) -> u64 {
        loop {
            let hash = remix(self.next.replace(self.next.get() + 1) + 1);
            if home(&self.filter, hash).buckets == buckets {
                return hash;
            }
        }
    }

    fn put(&self, hash: u64, bucket: u64) {
        let home = home(&self.filter, hash);
        let mut lock = self.filter.stripes.lock(home.fingerprint).unwrap();
        dispatch!(self.filter, table => table.place(&Home { buckets: [bucket; 2], ..home }, &lock).unwrap(), _ => unreachable!());
        lock.count_in();
    }

    /// Fills `bucket` with elements whose first bucket is `other`. Returns the one that
    /// a search would move.
    fn fill(&self, bucket: u64, other: u64) -> u64 {
        let hashes: Vec<_> =
            (0..self.filter.config.bucket_slots).map(|_| self.hash([other, bucket])).collect();
        hashes.iter().for_each(|&hash| self.put(hash, bucket));
        hashes[0]
    }

    /// A resident of bucket 1, and a newcomer whose add moves it to bucket 0: from the
    /// bucket that a lookup reads second to the one that it reads first.
    fn one_move(&self) -> (u64, u64) {
        let resident = self.fill(1, 0);
        self.fill(2, 1);
        (resident, self.hash([1, 2]))
    }

    fn spawn<T: 'static>(&self, work: impl FnOnce(&Filter) -> T + 'static) -> JoinHandle<T> {
        let filter = self.filter.clone();
        spawn(move || work(&filter))
    }

    fn spawn_op(&self, op: Op, hash: u64) -> JoinHandle<Outcome> {
        self.spawn(move |filter| apply(filter, op, hash))
    }

    fn assert_copies(&self, hash: u64, copies: u32) {
        assert_eq!(self.filter.count(hash), Ok(copies));
        assert_eq!(self.filter.size(), dispatch!(self.filter, store => store.recount()));
    }
}

fn home(filter: &Filter, hash: u64) -> Home {
    dispatch!(filter, table => table.key(hash), chain => chain.key(hash).first)
}

fn until_done<T>(attempt: impl Fn() -> Result<T, Stall>) -> T {
    loop {
        match attempt() {
            Ok(result) => return result,
            Err(_) => yield_now(),
        }
    }
}

fn apply(filter: &Filter, op: Op, hash: u64) -> Outcome {
    until_done(|| filter.apply(op, hash, &Budget::unlimited()))
}

/// As [`apply`], for a fingerprint that no hash need have.
fn apply_at(filter: &Filter, op: Op, buckets: [u64; 2], fingerprint: u64) -> Outcome {
    let (home, budget) = (Home { buckets, fingerprint }, Budget::unlimited());
    until_done(
        || dispatch!(filter, table => filter.run(table, op, &home, &budget), _ => unreachable!()),
    )
}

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
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        let deleter = scene.spawn_op(Op::Delete, resident);
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        assert_eq!(deleter.join().unwrap(), Outcome::Done);
        scene.assert_copies(resident, 0);
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn two_add_new_that_both_need_a_relocation() {
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        let other = scene.spawn_op(Op::AddNew, newcomer);
        let outcomes = [apply(&scene.filter, Op::AddNew, newcomer), other.join().unwrap()];
        assert!(
            outcomes.contains(&Outcome::Done) && outcomes.contains(&Outcome::AlreadyExists),
            "{outcomes:?}"
        );
        scene.assert_copies(newcomer, 1);
        scene.assert_copies(resident, 1);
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
