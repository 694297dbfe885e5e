//! The library's elided mutex, on the simulator's transactions.

use std::rc::Rc;

use clap::Parser;
use lockd_mesi::Costs;
use lockd_sim::Setup;
use lockd_sim::elision::{Plain, Sharing, Simulated, run};
use lockd_sync_simulated::mutex::{Abort, Elided};
use lockd_sync_simulated::wait::{GaveUp, Waiter};
use lockd_sync_simulated::{Algorithm, Lock};

type Eliding<F = Plain> = Elided<Simulated, F>;

fn setup() -> Setup {
    Setup::parse_from(["defaults"])
}

/// Sections that overlapped and took effect, over several machines and timings.
fn violations<A: Algorithm>() -> u64 {
    let mut found = 0;
    for cpus in [2, 3, 8, 16] {
        for (hold_ns, think_ns) in [(0, 50), (100, 100), (400, 2000)] {
            let setup = Setup {
                hold_ns,
                think_ns,
                ..setup()
            };
            found += run::<A>(Sharing::Conflicting, cpus, setup).0.violations;
        }
    }
    found
}

#[test]
fn it_scales_on_disjoint_data_where_the_plain_lock_does_not() {
    let time = |cpus| run::<Eliding>(Sharing::Disjoint, cpus, setup());
    let ((one, _), (many, scene)) = (time(1), time(32));
    assert!(
        many.nanoseconds < one.nanoseconds / 20.0,
        "{one:?}, {many:?}"
    );
    assert_eq!(
        (many.violations, scene.lock.elisions().commits),
        (0, 32 * 200)
    );
    let (plain, _) = run::<Plain>(Sharing::Disjoint, 32, setup());
    assert!(plain.nanoseconds >= 100.0, "{plain:?}");
}

#[test]
fn under_conflict_it_retries_a_few_times_and_takes_the_lock() {
    let (outcome, scene) = run::<Eliding>(Sharing::Conflicting, 8, setup());
    let (counts, all) = (scene.lock.elisions(), 8 * 200);
    assert_eq!(outcome.violations, 0);
    assert!((1..all).contains(&counts.commits), "{counts:?}");
    assert!(
        (all / 2..=4 * all).contains(&counts.aborts(Abort::Conflict)),
        "{counts:?}"
    );
    // A thread that retried while the lock was held would use up its nine tries.
    assert!(
        (1..2 * all).contains(&counts.aborts(Abort::Busy)),
        "{counts:?}"
    );
}

#[test]
fn a_section_that_overflows_takes_the_lock_at_once() {
    for cpus in [1, 4] {
        let (outcome, scene) = run::<Eliding>(Sharing::Overflowing, cpus, setup());
        let (counts, all) = (scene.lock.elisions(), 4 * cpus as u64);
        assert_eq!((outcome.violations, counts.commits), (0, 0));
        assert!(
            (4..=all).contains(&counts.aborts(Abort::Capacity)),
            "{counts:?}"
        );
    }
}

#[test]
fn conflicting_sections_never_both_take_effect() {
    assert_eq!(violations::<Eliding>(), 0);
}

#[test]
fn they_do_if_a_transaction_does_not_read_the_lock_word() {
    struct Unread(Plain);

    // SAFETY: it locks as `Plain` does.
    unsafe impl Algorithm for Unread {
        const KIND: &'static str = "unread";
        const INIT: Self = Self(Plain::INIT);
        type Token = <Plain as Algorithm>::Token;
        type Place = <Plain as Algorithm>::Place;

        fn try_lock(&self) -> Option<Self::Token> {
            self.0.try_lock()
        }

        fn arrive(&self) -> Result<Self::Token, Self::Place> {
            self.0.arrive()
        }

        unsafe fn wait(
            &self,
            place: Self::Place,
            waiter: &mut Waiter<'_>,
        ) -> Result<Self::Token, GaveUp> {
            // SAFETY: the caller's promise is the same.
            unsafe { self.0.wait(place, waiter) }
        }

        unsafe fn unlock(&self, token: Self::Token) {
            // SAFETY: the caller's promise is the same.
            unsafe { self.0.unlock(token) }
        }

        fn is_locked(&self) -> bool {
            !lockd_mesi::transaction::is_active() && self.0.is_locked()
        }
    }

    assert_ne!(violations::<Eliding<Unread>>(), 0);
}

#[test]
fn an_elided_section_cannot_be_entered_twice() {
    let lock = Rc::new(Lock::<Eliding, _>::new(()));
    let (shared, costs) = (
        Rc::clone(&lock),
        Costs {
            bus_ns: 40,
            pause_ns: 40,
        },
    );
    lockd_mesi::run(1, costs, move |_| {
        let _held = shared.lock();
        assert!(shared.try_lock().is_none() && shared.is_locked());
    });
    assert_eq!(lock.elisions().aborts(Abort::Nested), 1);
}
