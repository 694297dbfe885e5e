//! Scenarios for mutexes. Each ends by checking that the lock is free and no update was lost.

use std::sync::Arc;
use std::time::Duration;

use lockd_sync::pair::{PairAlgorithm, PairLock};
use lockd_sync::{Algorithm, CancelToken, Cancellable, Condvar, Lock, Mutex, Timed, explore};

use crate::scene::{Count, TICKS_NS, bump_if, start};

/// Runs `scenario` on a new lock under each clock. It returns how often it counted.
fn on_lock<A: Algorithm>(preemptions: usize, scenario: fn(&Arc<Lock<A, Count>>) -> u32) {
    for tick in TICKS_NS {
        let reads_the_clock = explore(preemptions, tick, move || {
            let lock = Arc::default();
            let counted = scenario(&lock);
            assert_eq!(lock.try_lock().expect("the lock is stuck").get(), counted);
        });
        if !reads_the_clock {
            break;
        }
    }
}

fn bump<A: Algorithm>(lock: &Lock<A, Count>) -> u32 {
    bump_if(Some(lock.lock()))
}

/// Joins the queue, and gives up as soon as the algorithm allows.
fn bump_or_time_out<A: Timed>(lock: &Lock<A, Count>) -> u32 {
    bump_if(lock.try_lock_for(Duration::ZERO))
}

pub fn two_threads_take_turns<A: Algorithm>() {
    on_lock::<A>(3, |lock| {
        let other = start(lock, bump);
        bump(lock) + bump(lock) + other()
    });
}

pub fn three_threads_hand_over<A: Algorithm>() {
    on_lock::<A>(2, |lock| {
        let held = lock.lock();
        let (second, third) = (start(lock, bump), start(lock, bump));
        bump_if(Some(held)) + second() + third()
    });
}

pub fn a_try_races_with_a_waiter<A: Algorithm>() {
    on_lock::<A>(2, |lock| {
        let held = lock.lock();
        let waiter = start(lock, bump);
        let trier = start(lock, |lock| bump_if(lock.try_lock()));
        bump_if(Some(held)) + waiter() + trier()
    });
}

pub fn a_timeout_races_with_the_grant<A: Timed>() {
    on_lock::<A>(2, |lock| {
        let held = lock.lock();
        let (leaver, stayer) = (start(lock, bump_or_time_out), start(lock, bump));
        bump_if(Some(held)) + leaver() + stayer()
    });
}

pub fn two_timeouts_race<A: Timed>() {
    on_lock::<A>(2, |lock| {
        let held = lock.lock();
        let (first, second) = (start(lock, bump_or_time_out), start(lock, bump_or_time_out));
        bump_if(Some(held)) + first() + second()
    });
}

pub fn a_cancellation_races_with_the_grant<A: Cancellable>() {
    on_lock::<A>(2, |lock| {
        let (held, token) = (lock.lock(), Arc::new(CancelToken::new()));
        let theirs = Arc::clone(&token);
        let leaver = start(lock, move |lock| bump_if(lock.lock_cancellable(&theirs)));
        let stayer = start(lock, bump);
        token.cancel();
        bump_if(Some(held)) + leaver() + stayer()
    });
}

pub fn a_cancellation_ends_the_wait<A: Cancellable>() {
    on_lock::<A>(3, |lock| {
        let (held, token) = (lock.lock(), Arc::new(CancelToken::new()));
        let theirs = Arc::clone(&token);
        let leaver = start(lock, move |lock| bump_if(lock.lock_cancellable(&theirs)));
        token.cancel();
        assert_eq!(leaver(), 0);
        bump_if(Some(held))
    });
}

pub fn two_parties_take_turns<A: PairAlgorithm>() {
    explore(2, 0, || {
        let lock = Box::into_raw(Box::new(PairLock::<A, _>::new(Count::default())));
        // SAFETY: loom has no scoped threads. The lock is freed only after the join.
        let [mut mine, mut theirs] = unsafe { &mut *lock }.parties();
        let other =
            loom::thread::spawn(move || bump_if(Some(theirs.lock())) + bump_if(theirs.try_lock()));
        let counted =
            bump_if(Some(mine.lock())) + bump_if(Some(mine.lock())) + other.join().unwrap();
        // SAFETY: both parties are done.
        assert_eq!(unsafe { Box::from_raw(lock) }.get_mut().get(), counted);
    });
}

#[test]
fn no_notification_is_lost() {
    fn consume((items, added): &(Mutex<u32>, Condvar)) {
        let mut items = items.lock();
        added.wait_while(&mut items, |items| *items == 0);
        *items -= 1;
    }
    explore(2, 0, || {
        let shared = Arc::default();
        let (first, second) = (start(&shared, consume), start(&shared, consume));
        for _ in 0..2 {
            *shared.0.lock() += 1;
            shared.1.notify_one();
        }
        first();
        second();
        assert_eq!(*shared.0.lock(), 0);
    });
}

#[test]
fn an_exact_wait_ends_by_the_notification_that_counted_it() {
    type Shared = (Mutex<bool>, lockd_sync::parking_lot::Condvar);
    fn wait((is_set, changed): &Shared) -> usize {
        let mut is_set = is_set.lock();
        let waits = !*is_set;
        if waits {
            changed.wait(&mut is_set);
        }
        assert!(*is_set);
        waits.into()
    }
    explore(2, 0, || {
        let shared = Arc::default();
        let (first, second) = (start(&shared, wait), start(&shared, wait));
        *shared.0.lock() = true;
        let woken = usize::from(shared.1.notify_one()) + shared.1.notify_all();
        assert_eq!(first() + second(), woken);
    });
}

#[test]
fn fair_and_plain_releases_mix() {
    on_lock::<lockd_sync::mutex::Adaptive>(2, |lock| {
        let mut held = lock.lock();
        let (second, third) = (start(lock, bump), start(lock, bump));
        lockd_sync::MutexGuard::bump(&mut held);
        bump_if(Some(held)) + second() + third()
    });
}
