//! The clients of a staging, and its truth.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

pub const CLIENTS: u32 = 16;
pub const DURATION: Duration = Duration::from_secs(6);

static WAITED_NS: AtomicU64 = AtomicU64::new(0);

/// Picks the value for this stage.
pub fn by_stage<T>(sick: T, healthy: T) -> T {
    match env::args().nth(1).as_deref() {
        Some("sick") => sick,
        _ => healthy,
    }
}

pub fn sleep_ms(ms: u64) {
    thread::sleep(Duration::from_millis(ms));
}

/// Has each client send requests, with pauses between them.
pub fn run(request: impl Fn() + Sync) {
    let end = Instant::now() + DURATION;
    let longest_pause = by_stage(20, 400);
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| {
                while Instant::now() < end {
                    sleep_ms(fastrand::u64(..longest_pause));
                    request();
                }
            });
        }
    });
}

/// Adds to the truth.
pub fn add_wait(wait: Duration) {
    WAITED_NS.fetch_add(wait.as_nanos() as u64, Relaxed);
}

pub fn print_truth() {
    let seconds = Duration::from_nanos(WAITED_NS.load(Relaxed)).as_secs_f64();
    println!(r#"{{"waited_seconds": {seconds}}}"#);
}

pub fn print_no_truth() {
    println!(r#"{{"waited_seconds": null}}"#);
}
