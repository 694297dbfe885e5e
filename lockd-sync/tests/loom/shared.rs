//! Scenarios for reader-writer locks.

use std::sync::Arc;
use std::time::Duration;

use lockd_sync::rwlock::{
    Downgrade, Read, Sleeping, TimedAccess, UpgradableReadGuard, Upgrade, Write, WriteGuard,
};
use lockd_sync::{RwAlgorithm, SharedLock, explore};

use crate::scene::{Count, TICKS_NS, bump_if, start};

/// Runs `scenario` on a new lock. It returns how often it counted.
fn on_lock<A: RwAlgorithm>(scenario: fn(&Arc<SharedLock<A, Count>>) -> u32) {
    explore(2, TICKS_NS[2], move || {
        let lock = Arc::default();
        let counted = scenario(&lock);
        assert_eq!(lock.try_write().expect("the lock is stuck").get(), counted);
    });
}

fn write<A: RwAlgorithm>(lock: &SharedLock<A, Count>) -> u32 {
    bump_if(Some(lock.write()))
}

/// Reads if the lock was taken, which loom checks against the writes, and counts nothing.
fn look(guard: Option<impl std::ops::Deref<Target = Count>>) -> u32 {
    guard.inspect(|count| _ = count.get());
    0
}

fn read<A: RwAlgorithm>(lock: &SharedLock<A, Count>) -> u32 {
    look(Some(lock.read()))
}

pub fn a_writer_excludes_two_readers<A: RwAlgorithm>() {
    on_lock::<A>(|lock| {
        let (first, second) = (start(lock, read), start(lock, read));
        write(lock) + first() + second()
    });
}

pub fn two_writers_exclude_a_reader<A: RwAlgorithm>() {
    on_lock::<A>(|lock| {
        let held = lock.read();
        let (first, second) = (start(lock, write), start(lock, write));
        look(Some(held)) + first() + second()
    });
}

pub fn tries_race_with_a_writer<A: RwAlgorithm>() {
    on_lock::<A>(|lock| {
        let trier = start(lock, |lock| {
            look(lock.try_read()) + bump_if(lock.try_write())
        });
        write(lock) + read(lock) + trier()
    });
}

pub fn timeouts_race_with_the_release<A: RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>>() {
    on_lock::<A>(|lock| {
        let held = lock.read();
        let writer = start(lock, |lock| bump_if(lock.try_write_for(Duration::ZERO)));
        let reader = start(lock, |lock| {
            look(lock.try_read_for(Duration::ZERO)) + read(lock)
        });
        look(Some(held)) + writer() + reader()
    });
}

pub fn no_writer_slips_into_a_downgrade<A: Downgrade>() {
    on_lock::<A>(|lock| {
        let held = lock.write();
        let (writer, reader) = (start(lock, write), start(lock, read));
        held.bump();
        assert_eq!(WriteGuard::downgrade(held).get(), 1);
        1 + writer() + reader()
    });
}

fn upgrade<A: Upgrade>(lock: &SharedLock<A, Count>) -> u32 {
    let reading = lock.upgradable_read();
    let seen = reading.get();
    let writing = UpgradableReadGuard::upgrade(reading);
    assert_eq!(writing.get(), seen);
    bump_if(Some(writing))
}

pub fn no_writer_slips_into_an_upgrade<A: Upgrade>() {
    on_lock::<A>(|lock| {
        let (writer, reader) = (start(lock, write), start(lock, read));
        upgrade(lock) + writer() + reader()
    });
}

pub fn two_upgradable_readers_take_turns<A: Upgrade>() {
    on_lock::<A>(|lock| {
        let other = start(lock, upgrade);
        look(Some(UpgradableReadGuard::downgrade(lock.upgradable_read()))) + upgrade(lock) + other()
    });
    on_lock::<A>(|lock| {
        let (held, read) = (lock.upgradable_read(), |lock: &SharedLock<A, Count>| {
            look(Some(lock.upgradable_read()))
        });
        let (first, second) = (start(lock, read), start(lock, read));
        look(Some(held)) + first() + second()
    });
}

pub fn an_upgrade_times_out<A: Upgrade>() {
    on_lock::<A>(|lock| {
        let held = lock.read();
        let upgrader =
            start(lock, |lock| {
                let reading = lock.try_upgradable_read_for(Duration::ZERO);
                bump_if(reading.and_then(|guard| {
                    UpgradableReadGuard::try_upgrade_for(guard, Duration::ZERO).ok()
                }))
            });
        let reader = start(lock, read);
        look(Some(held)) + upgrader() + reader()
    });
}

pub fn a_writer_becomes_upgradable<A: Upgrade>() {
    on_lock::<A>(|lock| {
        let (held, upgrader) = (lock.write(), start(lock, upgrade));
        let mut held = WriteGuard::downgrade_to_upgradable(held);
        held.with_upgraded(|count| count.bump());
        look(Some(held)) + 1 + upgrader()
    });
    on_lock::<A>(|lock| {
        let (held, reader) = (lock.write(), start(lock, read));
        let _held = WriteGuard::downgrade_to_upgradable(held);
        reader()
    });
}

#[test]
fn a_recursive_read_goes_past_a_writer_and_an_upgrade() {
    on_lock::<Sleeping>(|lock| {
        let held = lock.read();
        let (writer, upgrader) = (start(lock, write), start(lock, upgrade));
        look(Some(lock.read_recursive())) + look(Some(held)) + writer() + upgrader()
    });
}

#[test]
fn a_fair_release_of_a_writer_loses_no_waiter() {
    on_lock::<Sleeping>(|lock| {
        let held = lock.write();
        let (writer, reader) = (start(lock, write), start(lock, read));
        WriteGuard::unlock_fair(held);
        writer() + reader()
    });
}
