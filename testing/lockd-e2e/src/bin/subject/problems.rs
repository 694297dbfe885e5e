//! One workload for each finding, each with its cure.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use lockd_sync::mutex::{Algorithm, Lock};
use lockd_sync::{Mutex, RwAlgorithm, RwLock, SharedLock, SpinRwLock, TasMutex, TicketMutex};
use serde_json::{Value, json};

use crate::clocks::burn;
use crate::threads::crowded;

const MICROSECOND: Duration = Duration::from_micros(1);
const MILLISECOND: Duration = Duration::from_millis(1);

/// Calls `round` over and over on each of `threads` threads, with the thread's number.
pub fn repeat(threads: usize, round: impl Fn(usize) + Sync) {
    let start = Instant::now();
    thread::scope(|scope| {
        for number in 0..threads {
            let round = &round;
            scope.spawn(move || {
                while start.elapsed() < 1500 * MILLISECOND {
                    round(number)
                }
            });
        }
    });
}

fn share<A: Algorithm>(
    lock: &Lock<A, ()>,
    threads: usize,
    inside: impl Fn() + Sync,
    outside: impl Fn() + Sync,
) {
    repeat(threads, |_| {
        let guard = lock.lock();
        inside();
        drop(guard);
        outside();
    });
}

fn readers_and_a_writer<A: RwAlgorithm>(lock: &SharedLock<A, ()>) {
    repeat(5, |number| {
        if number == 0 {
            drop(lock.write());
            thread::sleep(20 * MILLISECOND);
        } else {
            let _guard = lock.read();
            thread::sleep(MILLISECOND + 170 * MICROSECOND * number as u32);
        }
    });
}

pub fn stage(problem: &str, cured: bool) -> Value {
    let (tas, mutex) = (TasMutex::named("subject", ()), Mutex::named("subject", ()));
    // Under emulation a nap costs so much CPU that every workload would be a crowded one.
    let unit = MICROSECOND * if lockd_e2e::in_guest() { 10 } else { 1 };
    let (work, nap) = (
        |units| move || burn(units * unit),
        |units| move || thread::sleep(units * unit),
    );
    match (problem, cured) {
        ("healthy", _) => share(&mutex, 4, || (), nap(500)),
        // The cure is fewer busy threads.
        ("holder_preempted", false) => crowded(1, || share(&tas, 4, work(500), work(100))),
        ("holder_preempted", true) => share(&tas, 1, work(500), work(100)),
        ("holder_blocked", false) => share(&mutex, 4, nap(2000), nap(100)),
        ("holder_blocked", true) => share(&mutex, 4, || (), nap(2100)),
        ("handoff_stalls", false) => crowded(1, || {
            share(&TicketMutex::named("subject", ()), 6, work(20), || ())
        }),
        ("handoff_stalls", true) => crowded(1, || share(&mutex, 6, work(20), || ())),
        // Holds of a millisecond would be another problem.
        ("contention", false) if lockd_e2e::in_guest() => {
            urgently(|| share(&mutex, 4, work(60), nap(20)))
        }
        ("contention", false) => urgently(|| share(&mutex, 4, work(300), nap(100))),
        ("contention", true) => {
            urgently(|| share(&mutex, 4, || (), || (work(100)(), nap(300)()).1))
        }
        ("writer_starved", false) => readers_and_a_writer(&SpinRwLock::named("subject", ())),
        ("writer_starved", true) => readers_and_a_writer(&RwLock::named("subject", ())),
        // The cure is the cgroup's to make.
        (cgroup, _) => {
            let (rounds, procs) = (AtomicU32::new(0), format!("{cgroup}/cgroup.procs"));
            // Late, so that the quota is not spent on starting the threads.
            let outside = || {
                if rounds.fetch_add(1, Relaxed) == 20 {
                    fs::write(&procs, "0").unwrap();
                }
                nap(100)();
            };
            urgently(|| share(&mutex, 4, work(300), outside));
        }
    }
    json!({})
}

/// Keeps the rest of the machine from preempting the holders, which would be another finding.
pub fn urgently(work: impl FnOnce()) {
    rustix::process::setpriority_process(None, -20).unwrap();
    work();
}

#[inline(never)]
fn frequent_fast(lock: &Mutex<u64>) {
    *lock.lock() += 1;
}

#[inline(never)]
fn rare_slow(lock: &Mutex<u64>, sleeps: bool) {
    let _guard = lock.lock();
    if sleeps {
        thread::sleep(20 * MILLISECOND)
    } else {
        burn(20 * MILLISECOND)
    }
}

pub fn blame(sleeps: bool) -> Value {
    let lock = Mutex::named("subject", 0);
    repeat(4, |number| {
        if number == 0 {
            rare_slow(&lock, sleeps);
        } else {
            (0..20).for_each(|_| frequent_fast(&lock));
        }
        thread::sleep(if number == 0 {
            20 * MILLISECOND
        } else {
            100 * MICROSECOND
        });
    });
    json!({})
}

#[inline(never)]
fn reindex<Guard>(guard: Guard) {
    burn(5 * MILLISECOND);
    drop(guard);
    thread::sleep(2 * MILLISECOND);
}

/// One thread computes for milliseconds under the lock, and three want it for an instant.
pub fn long_holds(lock: &str) -> Value {
    let (ours, ours_shared) = (Mutex::named("subject", ()), RwLock::named("subject", ()));
    let (std, std_shared) = (std::sync::Mutex::new(()), std::sync::RwLock::new(()));
    urgently(|| {
        repeat(4, |number| {
            match (lock, number) {
                ("mutex", 0) => reindex(ours.lock()),
                ("mutex", _) => drop(ours.lock()),
                ("rwlock", 0) => reindex(ours_shared.write()),
                ("rwlock", _) => drop(ours_shared.read()),
                ("std_mutex", 0) => reindex(std.lock()),
                ("std_mutex", _) => drop(std.lock()),
                (_, 0) => reindex(std_shared.write()),
                (_, _) => drop(std_shared.read()),
            }
            thread::sleep(500 * MICROSECOND);
        })
    });
    json!({})
}
