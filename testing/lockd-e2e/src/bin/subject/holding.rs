//! Holders that lose their CPU, for each cause.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, panic, thread};

use lockd_sync::mutex::{Algorithm, Lock};
use lockd_sync::{Mutex, TasMutex};
use serde_json::{Value, json};

use crate::clocks::{Spent, Steal, burn, cpu, involuntary_switches, wall};
use crate::threads::crowded;

const EVENTS: u64 = 250;
static LOCK: TasMutex<()> = TasMutex::named("subject", ());

/// Three threads share a lock on two crowded CPUs.
pub fn preempted<A: Algorithm>(lock: &Lock<A, ()>) -> Value {
    let (preemptions, steal) = (AtomicU64::new(0), Steal::start());
    let work = || {
        let mut rounds = Vec::with_capacity(10_000);
        while preemptions.load(Relaxed) < EVENTS {
            let before = (cpu(), wall());
            let guard = lock.lock();
            let wait = wall() - before.1;
            let mut spin = 0.0;
            let held = Spent::on(|| {
                spin = cpu() - before.0;
                burn(Duration::from_millis(3));
            });
            drop(guard);
            preemptions.fetch_add(held.switches, Relaxed);
            rounds.push((held, wait, spin));
            burn(Duration::from_micros(200));
        }
        rounds
    };
    let rounds: Vec<_> = crowded(2, || {
        thread::scope(|scope| {
            [(); 3]
                .map(|()| scope.spawn(work))
                .map(|worker| worker.join().unwrap())
                .concat()
        })
    });
    json!({
        "acquisitions": rounds.len(),
        "held": rounds.iter().map(|round| round.0).sum::<Spent>().json(&steal),
        "wait": rounds.iter().map(|round| round.1).sum::<f64>(),
        "spin": rounds.iter().map(|round| round.2).sum::<f64>(),
    })
}

/// Long work between very short holds.
pub fn preempted_outside() -> Value {
    crowded(1, || {
        drop(LOCK.lock());
        let (start, mut around_holds) = (involuntary_switches(), 0);
        while involuntary_switches() - start < EVENTS {
            burn(Duration::from_millis(2));
            let before = involuntary_switches();
            drop(LOCK.lock());
            around_holds += involuntary_switches() - before;
        }
        json!({"around_holds": around_holds})
    })
}

fn holding(times: u64, work: impl Fn()) -> Value {
    let steal = Steal::start();
    let hold = |_| {
        let _guard = LOCK.lock();
        Spent::on(&work)
    };
    (0..times).map(hold).sum::<Spent>().json(&steal)
}

pub fn sleeps() -> Value {
    holding(40, || thread::sleep(Duration::from_millis(10)))
}

pub fn yields() -> Value {
    // Before Linux 6.6, a yield gives the CPU away only once the thread has had its share.
    let give_way = || {
        let before = involuntary_switches();
        while involuntary_switches() == before {
            thread::yield_now();
        }
    };
    crowded(1, || holding(EVENTS, give_way))
}

pub fn throttled(cgroup: &str) -> Value {
    fs::write(format!("{cgroup}/cgroup.procs"), "0").unwrap();
    holding(1, || burn(Duration::from_secs(2)))
}

/// Sleeps under two locks, then under the inner one alone, then under none.
pub fn nested() -> Value {
    let [outer, inner, unwound] = ["outer", "inner", "unwound"].map(|name| Mutex::named(name, ()));
    let (steal, nap) = (Steal::start(), || {
        Spent::on(|| thread::sleep(Duration::from_millis(200)))
    });
    let guards = (outer.lock(), inner.lock());
    let under_both = nap();
    drop(guards.0);
    let under_inner = nap();
    drop(guards.1);
    let mut before_panic = Spent::default();
    let _ = panic::catch_unwind(panic::AssertUnwindSafe(|| {
        let _guard = unwound.lock();
        before_panic = nap();
        panic::resume_unwind(Box::new(()));
    }));
    nap();
    json!({"outer": under_both.json(&steal), "inner": (under_both + under_inner).json(&steal), "unwound": before_panic.json(&steal)})
}
