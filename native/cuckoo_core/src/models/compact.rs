//! Overlapping buckets, where a fingerprint can also move within its own.
//!
//! Bucket `n` is slots `n` and `n + 1`. With slots of 23 bits, slot 2 straddles two words.

use super::*;

fn check(model: fn(Scene)) {
    check_with(3, None, model);
}

fn check_with(preemptions: usize, generations: Option<u32>, model: fn(Scene)) {
    for bits in [15, 22, 63] {
        let options = Options { compact: true, generations, ..Options::new(1) };
        explore_to(preemptions, move || model(Scene::with(options, bits, 2)));
    }
}

impl Scene {
    /// Puts a fresh element into the first empty slot of its second bucket.
    fn lodge(&self, buckets: [u64; 2]) -> u64 {
        let hash = self.hash(buckets);
        self.put(hash, buckets[1]);
        hash
    }

    /// A resident of slot 2, and a newcomer whose add moves it to slot 1: within bucket 1,
    /// against the order in which a lookup reads.
    fn one_slide(&self) -> (u64, u64) {
        let passing = self.lodge([4, 1]);
        let resident = self.lodge([4, 1]);
        assert_eq!(apply(&self.filter, Op::Delete, passing), Outcome::Done);
        for buckets in [[5, 2], [2, 5], [2, 5]] {
            self.lodge(buckets);
        }
        (resident, self.hash([2, 5]))
    }

    /// A resident of slot 2, and a newcomer whose add moves it to the bucket that a lookup reads first.
    fn one_jump(&self) -> (u64, u64) {
        let resident = self.lodge([7, 2]);
        for buckets in [[5, 2], [2, 5], [2, 5]] {
            self.lodge(buckets);
        }
        (resident, self.hash([2, 5]))
    }
}

fn lookup_against(scene: &Scene, (resident, newcomer): (u64, u64)) {
    let reader = scene.spawn(move |filter| filter.contains(resident));
    assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
    assert!(reader.join().unwrap());
}

#[test]
fn lookup_against_a_slide() {
    check(|scene| lookup_against(&scene, scene.one_slide()));
}

#[test]
fn lookup_against_a_jump() {
    check(|scene| lookup_against(&scene, scene.one_jump()));
}

#[test]
fn delete_against_a_slide() {
    check(|scene| calls::delete_against(&scene, scene.one_slide()));
}

#[test]
fn two_add_new_that_both_need_a_slide() {
    check_with(2, None, |scene| {
        calls::two_add_new(&scene, scene.one_slide());
    });
}

#[test]
fn two_buckets_claim_the_slot_that_they_share() {
    check(|scene| {
        apply_at(&scene.filter, Op::Add, [1, 1], 3);
        let other = scene.spawn(|filter| apply_at(filter, Op::Add, [2, 2], 1));
        let own = apply_at(&scene.filter, Op::Add, [1, 1], 2);
        assert_eq!([own, other.join().unwrap()], [Outcome::Done; 2]);
        for (bucket, fingerprint) in [(2, 1), (1, 2), (1, 3)] {
            assert_eq!(scene.filter.contains_fingerprint(bucket, fingerprint), Some(true));
        }
    });
}

#[test]
fn snapshot_against_a_slide() {
    check_with(2, None, |scene| {
        let (resident, newcomer) = scene.one_slide();
        let reader = scene.spawn(Filter::to_bytes);
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        assert_eq!(Filter::from_bytes(&reader.join().unwrap()).unwrap().count(resident), Ok(1));
    });
}

#[test]
fn rotation_against_a_slide() {
    fn model<const IS_DOOMED: bool>(scene: Scene) {
        if !IS_DOOMED {
            scene.rotate();
        }
        let (resident, newcomer) = scene.one_slide();
        if IS_DOOMED {
            scene.rotate();
        }
        let rotation = scene.spawn_rotation();
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        rotation.join().unwrap();
        scene.assert_copies(resident, (!IS_DOOMED).into());
        scene.assert_copies(newcomer, 1);
    }
    check_with(2, Some(2), model::<true>);
    check_with(2, Some(2), model::<false>);
}
