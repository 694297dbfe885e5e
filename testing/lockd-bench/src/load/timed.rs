//! Two threads on one lock, which time every wait and hold themselves.

use std::time::{Duration, Instant};

use anyhow::Result;
use lockd_bench::Truth;
use lockd_lab::crew::{self, Phase};
use lockd_sync::Mutex;

const THREADS: usize = 2;
const LENGTH: Duration = Duration::from_millis(400);

pub fn run(name: String, hold: Duration) -> Result<Truth> {
    let lock = Mutex::named(name.leak(), ());
    let reading = clock_reading_seconds();
    let threads = crew::run(0..THREADS, [LENGTH], |_, _, phase| {
        contend(&lock, hold, phase)
    })?;

    let mut truth = Truth::default();
    for (acquisitions, held, waited) in threads.results {
        // A hold's two readings lie inside it, and a wait's lie outside it. Either way, one
        // reading's worth of time is on the wrong side, which is much of a 50 ns hold.
        let readings = acquisitions as f64 * reading;
        truth.acquisitions += acquisitions;
        truth.hold_seconds += held.as_secs_f64() + readings;
        truth.wait_seconds += waited.as_secs_f64() - readings;
    }
    Ok(truth)
}

fn contend(lock: &Mutex<()>, hold: Duration, phase: &Phase) -> (u64, Duration, Duration) {
    let (mut acquisitions, mut held, mut waited) = (0, Duration::ZERO, Duration::ZERO);
    while !phase.is_over() {
        let asked = Instant::now();
        let guard = lock.lock();
        let acquired = Instant::now();
        let released = spin_until(acquired + hold);
        drop(guard);
        acquisitions += 1;
        held += released - acquired;
        waited += acquired - asked;
        // Half as long as the hold, so that the other thread has to wait.
        spin_until(released + hold / 2);
    }
    (acquisitions, held, waited)
}

/// Returns the last reading.
fn spin_until(end: Instant) -> Instant {
    loop {
        let now = Instant::now();
        if now >= end {
            return now;
        }
    }
}

/// The least of several batches, since a batch can only be delayed.
fn clock_reading_seconds() -> f64 {
    const READINGS: u32 = 1000;
    let batch = |_| {
        let start = Instant::now();
        let end = (0..READINGS).fold(start, |_, _| Instant::now());
        (end - start).as_secs_f64() / f64::from(READINGS)
    };
    (0..20).map(batch).fold(f64::INFINITY, f64::min)
}
