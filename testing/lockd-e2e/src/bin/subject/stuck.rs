//! Programs that hang, and one that only seems to.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use lockd_sync::{Mutex, RwLock};
use serde_json::{Value, json};

/// Answers a line once it has begun, and ends with its stdin.
fn until_told(begin: impl FnOnce()) -> Value {
    let mut lines = io::stdin().lines();
    println!("{{}}");
    lines.next();
    begin();
    println!("{{}}");
    lines.count();
    json!({})
}

/// Each thread takes its own lock and then the next one's.
pub fn deadlock(threads: usize) -> Value {
    static LOCKS: [Mutex<()>; 3] = [
        Mutex::named("a", ()),
        Mutex::named("b", ()),
        Mutex::named("c", ()),
    ];
    let all_hold: &Barrier = Box::leak(Box::new(Barrier::new(threads + 1)));
    until_told(|| {
        for own in 0..threads {
            let take_both = move || {
                let _first = LOCKS[own].lock();
                all_hold.wait();
                drop(LOCKS[(own + 1) % threads].lock());
            };
            thread::Builder::new()
                .name(format!("taker-{own}"))
                .spawn(take_both)
                .unwrap();
        }
        all_hold.wait();
    })
}

/// Waits of many seconds, by threads that hold a lock of their own meanwhile. It never stops moving.
pub fn long_queue() -> Value {
    static GATE: Mutex<()> = Mutex::named("gate", ());
    static STOP: AtomicBool = AtomicBool::new(false);
    let truth = until_told(|| {
        for _ in 0..40 {
            thread::spawn(|| {
                let own = Mutex::named("own", ());
                while !STOP.load(Relaxed) {
                    let _guards = (own.lock(), GATE.lock());
                    thread::sleep(Duration::from_millis(200));
                }
            });
        }
    });
    STOP.store(true, Relaxed);
    truth
}

/// A guard is forgotten, and another thread comes for the lock.
pub fn forgotten_guard() -> Value {
    static LOCK: Mutex<()> = Mutex::named("subject", ());
    until_told(|| {
        std::mem::forget(LOCK.lock());
        thread::spawn(|| drop(LOCK.lock()));
    })
}

/// A write guard is forgotten, and a reader comes for the lock.
pub fn reader_behind_a_forgotten_writer() -> Value {
    static LOCK: RwLock<()> = RwLock::named("subject", ());
    until_told(|| {
        drop(LOCK.read());
        std::mem::forget(LOCK.write());
        thread::spawn(|| drop(LOCK.read()));
    })
}

/// std's mutex does not say who holds it.
pub fn std_mutex_taken_twice() -> Value {
    static STATE: std::sync::Mutex<()> = std::sync::Mutex::new(());
    #[inline(never)]
    fn take_twice() {
        let _guards = (STATE.lock(), STATE.lock());
    }
    until_told(|| drop(thread::spawn(take_twice)))
}
