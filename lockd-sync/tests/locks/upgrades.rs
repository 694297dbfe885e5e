//! Upgradable and recursive reads.

use std::thread;
use std::time::Duration;

use lockd_sync::rwlock::{UpgradableReadGuard, Upgrade, WriteGuard};
use lockd_sync::{RecursiveRwLock, RwLock, SharedLock};

use crate::crowd::{short_timeout, stress};

fn until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(1));
    }
}

pub fn an_upgrade_goes_before_a_waiting_writer<A: Upgrade>() {
    let lock = SharedLock::<A, _>::new(1);
    thread::scope(|scope| {
        let (upgradable, reader) = (lock.upgradable_read(), lock.read());
        assert!(lock.try_upgradable_read().is_none() && lock.try_write().is_none());
        let upgradable = UpgradableReadGuard::try_upgrade(upgradable).unwrap_err();
        let upgradable =
            UpgradableReadGuard::try_upgrade_for(upgradable, Duration::from_millis(2)).unwrap_err();
        assert!(lock.try_read().is_some());
        scope.spawn(|| *lock.write() *= 10);
        until(|| lock.is_locked_exclusive());
        drop(reader);
        let mut writer = UpgradableReadGuard::upgrade(upgradable);
        assert!(lock.try_read().is_none());
        *writer += 1;
        assert_eq!(*WriteGuard::downgrade(writer), 2);
    });
    assert_eq!(lock.into_inner(), 20);
}

pub fn upgrades_lose_no_update<A: Upgrade>() {
    let lock = SharedLock::<A, _>::new([0_u64; 2]);
    let raise = |pair: &mut [u64; 2], seen: u64| {
        *pair = [seen + 1; 2];
        1
    };
    let raised = stress(|rng| match rng.u8(..4) {
        0 => {
            let mut writer = lock.write();
            let seen = writer[0];
            raise(&mut writer, seen);
            let mut upgradable = WriteGuard::downgrade_to_upgradable(writer);
            1 + upgradable.with_upgraded(|pair| raise(pair, seen + 1))
        }
        1 => lock
            .try_upgradable_read_for(short_timeout(rng))
            .map_or(0, |guard| {
                let seen = guard[0];
                let upgraded = UpgradableReadGuard::try_upgrade_for(guard, short_timeout(rng));
                upgraded.map_or(0, |mut writer| raise(&mut writer, seen))
            }),
        _ => {
            let pair = lock.read();
            assert_eq!(pair[0], pair[1]);
            0
        }
    });
    assert!(!lock.is_locked());
    assert_eq!(lock.into_inner(), [raised; 2]);
}

#[test]
fn a_recursive_read_goes_past_a_waiting_writer() {
    let (plain, recursive) = (RwLock::new(0), RecursiveRwLock::new(0));
    thread::scope(|scope| {
        let _outer = (plain.read(), recursive.read());
        scope.spawn(|| *plain.write() = 1);
        scope.spawn(|| *recursive.write() = 1);
        until(|| plain.is_locked_exclusive() && recursive.is_locked_exclusive());
        assert!(plain.try_read().is_none());
        assert_eq!((*plain.read_recursive(), *recursive.read()), (0, 0));
    });
    let _writer = plain.write();
    assert!(plain.try_read_recursive_for(Duration::ZERO).is_none());
}
