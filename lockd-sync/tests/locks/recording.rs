//! What the recorder is told.

use std::time::Duration;
use std::{mem, thread};

use lockd_probe::inspect::{marked_held, totals};
use lockd_sync::mutex::{Clh, Mcs, Tas, Ticket, Ttas};
use lockd_sync::{Lock, Mutex, RwLock, RwLockWriteGuard, Timed};

use crate::crowd::{short_timeout, stress};
use crate::order::{Staged, frozen};

/// Acquisitions, contentions and timeouts.
pub fn counts(name: &str, kind: &str) -> [u64; 3] {
    let totals = totals(name, kind);
    [totals.acquisitions, totals.contentions, totals.timeouts]
}

fn counts_each_outcome<A: Timed>(kind: &str) {
    let lock = Lock::<A, _>::named("outcomes", ());
    thread::scope(|scope| {
        let _held = lock.lock();
        assert!(lock.try_lock().is_none() && lock.try_lock_for(Duration::ZERO).is_none());
        assert_eq!(marked_held(), 1);
        frozen(scope, || drop(lock.lock()));
    });
    drop(lock.try_lock());
    assert_eq!((counts("outcomes", kind), marked_held()), ([3, 1, 1], 0));
}

#[test]
fn each_outcome_is_counted_once() {
    counts_each_outcome::<Tas<Staged>>("tas");
    counts_each_outcome::<Ttas<Staged>>("ttas");
    counts_each_outcome::<Ticket<Staged>>("ticket");
    counts_each_outcome::<Mcs<Staged>>("mcs");
    counts_each_outcome::<Clh<Staged>>("clh");
}

#[test]
fn counts_are_exact_under_stress() {
    let lock = Mutex::named("exact", 0);
    let tries = stress(|rng| {
        if let Some(mut taken) = lock.try_lock_for(short_timeout(rng)) {
            *taken += 1;
        }
        1
    });
    let ([acquisitions, _, timeouts], taken) = (counts("exact", "mutex"), lock.into_inner());
    assert_eq!((acquisitions, timeouts), (taken, tries - taken));
}

#[test]
fn a_lock_is_named_after_the_line_that_made_it() {
    let (locks, line) = ([Mutex::new(0), Mutex::default(), Mutex::from(0)], line!());
    locks.iter().for_each(|lock| *lock.lock() += 1);
    assert_eq!(counts(&format!("{}:{line}", file!()), "mutex"), [3, 0, 0]);
}

#[test]
fn reads_and_writes_are_told_apart() {
    let lock = RwLock::named("sides", ());
    let readers = (RwLockWriteGuard::downgrade(lock.write()), lock.read());
    assert_eq!(marked_held(), 2);
    assert!(lock.try_write_for(Duration::ZERO).is_none());
    drop(readers);
    assert_eq!(counts("sides", "rwlock_read"), [2, 0, 0]);
    assert_eq!(counts("sides", "rwlock_write"), [1, 0, 1]);
}

#[test]
fn a_foreign_lock_is_recorded() {
    let lock = lockd_sync::ForeignMutex::<parking_lot::RawMutex, _>::named("theirs", ());
    let _held = lock.lock();
    assert!(lock.try_lock_for(Duration::ZERO).is_none());
    assert_eq!((counts("theirs", "foreign"), marked_held()), ([1, 0, 1], 1));
}

#[test]
fn dropping_a_lock_clears_the_mark_of_a_forgotten_guard() {
    let lock = Box::new(Mutex::new(()));
    mem::forget(lock.lock());
    assert_eq!(marked_held(), 1);
    drop(lock);
    assert_eq!(marked_held(), 0);
}
