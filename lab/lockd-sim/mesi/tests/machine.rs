//! Small programs whose time and traffic can be worked out on paper.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use lockd_mesi::seam::{AtomicU64, now, pause, per_thread};
use lockd_mesi::{Costs, run, traffic, work};

/// Two cache lines of words.
#[repr(align(64))]
struct Memory([AtomicU64; 16]);

/// What `program` returns on each CPU, in the order in which they end.
fn results<T: 'static>(cpus: usize, program: fn(usize, &[AtomicU64]) -> T) -> Vec<T> {
    let costs = Costs {
        bus_ns: 100,
        pause_ns: 10,
    };
    let memory = Memory([const { AtomicU64::new(0) }; 16]);
    let shared = Rc::new((memory, RefCell::new(Vec::new())));
    let theirs = Rc::clone(&shared);
    run(cpus, costs, move |cpu| {
        let result = program(cpu, &theirs.0.0);
        theirs.1.borrow_mut().push(result);
    });
    shared.1.take()
}

#[test]
fn a_miss_a_hit_and_pauses_take_their_time() {
    let seen = results(1, |_, words| {
        words[0].load(Relaxed);
        words[0].store(1, Relaxed);
        pause(3);
        (now(), traffic().total())
    });
    assert_eq!(seen, [(100 + 1 + 30, 1)]);
}

#[test]
fn the_bus_serves_one_at_a_time_in_order_of_request() {
    let seen = results(3, |cpu, words| {
        work(10 - cpu as u64);
        (cpu, words[0].fetch_add(1, Relaxed), now())
    });
    assert_eq!(seen, [(2, 0, 108), (1, 1, 208), (0, 2, 308)]);
}

#[test]
fn spinning_on_a_copy_is_silent_until_the_write() {
    let seen = results(2, |cpu, words| {
        if cpu == 0 {
            work(10_000);
            words[0].store(1, Relaxed);
        }
        while words[0].load(Relaxed) == 0 {
            pause(1);
        }
        (now() > 10_100, traffic().total())
    });
    assert_eq!(seen, [(true, 2), (true, 3)]);
}

#[test]
fn a_load_sees_a_write_exactly_from_the_end_of_its_transaction() {
    let seen = results(2, |cpu, words| {
        if cpu == 0 {
            work(500);
            words[0].store(1, Relaxed);
        }
        let mut last_zero = 0;
        while words[0].load(Relaxed) == 0 {
            last_zero = now();
        }
        (last_zero, now())
    });
    assert_eq!(seen, [(0, 601), (600, 700)]);
}

#[test]
fn an_upgrade_that_loses_the_race_fetches_the_line_again() {
    let seen = results(2, |_, words| {
        words[0].load(Relaxed);
        work(1000 - now());
        let won = words[0].compare_exchange(0, 1, Relaxed, Relaxed).is_ok();
        (won, traffic().upgrades, traffic().exclusive_reads)
    });
    assert_eq!(seen, [(true, 1, 0), (false, 1, 1)]);
}

#[test]
fn neighbours_share_a_line_falsely() {
    fn transactions<const APART: usize>(cpu: usize, words: &[AtomicU64]) -> u64 {
        for _ in 0..10 {
            words[cpu * APART].fetch_add(1, Relaxed);
            work(1000);
        }
        traffic().total()
    }
    assert_eq!(results(2, transactions::<7>), [20, 20]);
    assert_eq!(results(2, transactions::<8>), [2, 2]);
}

#[test]
fn each_cpu_of_each_run_has_its_own_variables() {
    per_thread!(static SUM: Cell<usize> = Cell::new(10));
    for _ in 0..2 {
        let seen = results(3, |cpu, _| {
            SUM.with(|sum| sum.set(sum.get() + cpu));
            work(1);
            SUM.with(Cell::get)
        });
        assert_eq!(seen, [10, 11, 12]);
    }
}

#[test]
fn a_panic_reaches_the_caller_and_ends_the_simulation() {
    let failing = || {
        results(2, |cpu, _| {
            work(1);
            assert_eq!(cpu, 1);
        })
    };
    assert!(std::panic::catch_unwind(failing).is_err());
    assert_eq!(results(1, |_, _| now()), [0]);
}
