//! How each lock's traffic grows with the machine. The model is deterministic, so nothing varies.

use clap::Parser;
use lockd_sim::{LOCKS, Lock, Point, Setup, measure};
use lockd_sync_simulated::Algorithm;
use lockd_sync_simulated::mutex::Anderson;
use lockd_sync_simulated::wait::{GaveUp, Pause, Waiter};

fn setup() -> Setup {
    Setup::parse_from(["defaults"])
}

fn point(lock: &str, cpus: usize) -> Point {
    Lock::find(lock).unwrap().measure(cpus, setup()).unwrap()
}

fn traffic(lock: &str, cpus: usize) -> f64 {
    point(lock, cpus).transactions
}

#[test]
fn a_shared_word_costs_a_transaction_for_each_waiter_until_they_back_off() {
    for lock in ["tas", "ttas", "ticket"] {
        let [few, many] = [16, 256].map(|cpus| traffic(lock, cpus));
        assert!(few >= 15.0 && many >= 12.0 * few, "{lock}: {few}, {many}");
        let tamed = traffic(&format!("{lock}-backoff"), 256);
        assert!(tamed < many / 5.0, "{lock}: {tamed} against {many}");
    }
}

#[test]
fn queue_locks_stay_flat() {
    for lock in ["anderson", "mcs", "clh"] {
        let [few, some, many] = [8, 64, 256].map(|cpus| traffic(lock, cpus));
        // A hand-off is at least a write to the waiter's line, and the waiter's read of it.
        assert!((2.0..10.0).contains(&many), "{lock}: {many}");
        assert!(some.max(many) <= 1.1 * few, "{lock}: {few}, {some}, {many}");
    }
}

#[test]
fn anderson_is_flat_only_while_waiters_have_their_own_slots() {
    let crowded = measure::<Anderson<Pause, 4>>("four slots", 64, setup()).unwrap();
    assert!(crowded.transactions > 64.0 / 4.0, "{crowded:?}");
}

#[test]
fn ticket_waiters_read_and_test_and_set_waiters_write() {
    let [tas, ticket] = ["tas", "ticket"].map(|lock| point(lock, 32));
    assert_eq!(tas.reads, 0.0);
    assert!(ticket.reads > 0.8 * ticket.transactions, "{ticket:?}");
}

#[test]
fn back_off_costs_fairness_unless_there_is_a_queue() {
    assert!(point("tas-backoff", 32).fairness < 0.6);
    for lock in ["ticket", "ticket-backoff", "anderson", "mcs", "clh"] {
        assert!(point(lock, 32).fairness > 0.99, "{lock}");
    }
}

#[test]
fn one_cpu_makes_no_traffic_and_a_run_repeats_exactly() {
    for lock in LOCKS {
        assert_eq!(traffic(lock.name, 1), 0.0, "{}", lock.name);
        let first = point(lock.name, 7);
        // On another thread, with other addresses.
        let again = std::thread::spawn(|| point(lock.name, 7));
        assert_eq!(first, again.join().unwrap());
    }
}

#[test]
fn a_lock_that_does_not_exclude_gets_no_figure() {
    struct Open;

    // SAFETY: it breaks the promise on purpose, but guards no data and runs on one real thread.
    unsafe impl Algorithm for Open {
        const KIND: &'static str = "open";
        const INIT: Self = Self;
        type Token = ();
        type Place = ();

        fn try_lock(&self) -> Option<()> {
            Some(())
        }

        fn arrive(&self) -> Result<(), ()> {
            Ok(())
        }

        unsafe fn wait(&self, (): (), _: &mut Waiter<'_>) -> Result<(), GaveUp> {
            Ok(())
        }

        unsafe fn unlock(&self, (): ()) {}

        fn is_locked(&self) -> bool {
            false
        }
    }

    let error = measure::<Open>("open", 2, setup()).unwrap_err();
    assert!(error.to_string().contains("in at once"), "{error}");
}
