//! A rotation against each call. There are two generations, so an element lasts through one.

use super::*;
use crate::clock::{Clock, Date, Timing};
use crate::filter::storage::Storage;
use crate::time::Now;

/// A rotation takes so many steps that a third preemption would take loom far too long.
fn check(model: fn(Scene)) {
    for (bits, slots) in SHAPES {
        explore_to(2, move || {
            model(Scene::with(Options { generations: Some(2), ..Options::new(1) }, bits, slots))
        });
    }
}

impl Scene {
    pub(super) fn rotate(&self) {
        self.filter.turn().rotate();
    }

    pub(super) fn spawn_rotation(&self) -> JoinHandle<()> {
        self.spawn(|filter| filter.turn().rotate())
    }
}

#[test]
fn rotation_against_an_add() {
    check(|scene| {
        scene.rotate();
        let (newcomer, rotation) = (scene.hash([1, 0]), scene.spawn_rotation());
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        rotation.join().unwrap();
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn catching_up_with_an_old_snapshot_against_an_add() {
    check(|scene| {
        let (resident, newcomer) = (scene.fill(1, 0), scene.hash([2, 1]));
        let long_ago = Clock::dated(2, Date { time: 1, age: 0 }, Now::read());
        scene.filter.set_clock(Some(long_ago));
        scene.filter.set_timing(Some(Timing { ttl: 1 << 32, is_aligned: false }));
        let owner = scene.spawn(|filter| filter.turn().expire());
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        owner.join().unwrap();
        scene.assert_copies(newcomer, 1);
        // The add made it stay only if it came first.
        assert_eq!(scene.filter.size() > 1, scene.filter.contains(resident));
    });
}

#[test]
fn rotation_against_a_half_done_add() {
    check(|scene| {
        // Every empty slot has the tag that is doomed next, until the add has written its own.
        scene.rotate();
        let newcomer = scene.hash([1, 0]);
        // The sweep alone: between a rotation's two holds, loom does not find the half-done add.
        let sweep = scene.spawn(|filter| match &filter.storage {
            Storage::Expiring16(table) => table.sweep(0, &filter.turn().gate, |_| ()),
            Storage::Expiring(table) => table.sweep(0, &filter.turn().gate, |_| ()),
            _ => unreachable!(),
        });
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        sweep.join().unwrap();
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn rotation_against_moving_the_doomed() {
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        // The bucket that it moves to has tags of the other generation, so the sweep skips it.
        scene.rotate();
        let passing = scene.hash([0, 5]);
        scene.put(passing, 0);
        apply(&scene.filter, Op::Delete, passing);
        let rotation = scene.spawn_rotation();
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        rotation.join().unwrap();
        scene.assert_copies(resident, 0);
        scene.assert_copies(newcomer, 1);
    });
}

#[test]
fn rotation_against_moving_the_living() {
    check(|scene| {
        scene.rotate();
        let (resident, newcomer) = scene.one_move();
        let rotation = scene.spawn_rotation();
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        rotation.join().unwrap();
        scene.assert_copies(resident, 1);
        scene.rotate();
        scene.assert_copies(resident, 0);
    });
}

#[test]
fn rotation_against_a_delete() {
    check(|scene| {
        let (doomed, living) = (scene.hash([1, 0]), scene.hash([3, 2]));
        scene.put(doomed, 1);
        scene.rotate();
        scene.put(living, 3);
        let rotation = scene.spawn_rotation();
        apply(&scene.filter, Op::Delete, doomed);
        rotation.join().unwrap();
        scene.assert_copies(doomed, 0);
        scene.assert_copies(living, 1);
    });
}

#[test]
fn rotation_against_a_lookup() {
    check(|scene| {
        // The new copy goes into the bucket that a lookup reads first.
        let resident = scene.hash([0, 1]);
        scene.put(resident, 1);
        scene.rotate();
        let reader = scene.spawn(move |filter| filter.contains(resident));
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        scene.rotate();
        assert!(reader.join().unwrap());
    });
}

#[test]
fn rotation_against_a_renewal() {
    check(|mut scene| {
        Arc::get_mut(&mut scene.filter).unwrap().config.unique = true;
        let resident = scene.hash([1, 0]);
        scene.put(resident, 1);
        scene.rotate();
        let rotation = scene.spawn_rotation();
        assert_eq!(apply(&scene.filter, Op::Add, resident), Outcome::Done);
        rotation.join().unwrap();
        scene.assert_copies(resident, 1);
    });
}

#[test]
fn two_rotations() {
    check(|scene| {
        let resident = scene.hash([1, 0]);
        scene.put(resident, 1);
        let other = scene.spawn_rotation();
        scene.rotate();
        other.join().unwrap();
        scene.assert_copies(resident, 0);
    });
}
