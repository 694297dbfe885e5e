//! Stalls of a known length, and a waiter whose spin during them is read from its CPU clock.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use lockd_e2e::plus_steal;
use lockd_sync::mutex::{Algorithm, Lock};
use serde_json::{Value, json};

use crate::clocks::{Spent, Steal, burn};
use crate::threads::{Peer, start_waiter};

const STALL: Duration = Duration::from_millis(600);

/// The holder sleeps, and then works for as long. Only the first part of the spin is wasted.
pub fn holder_away<A: Algorithm>(lock: &Lock<A, ()>) -> Value {
    thread::scope(|scope| {
        let (_guard, steal) = (lock.lock(), Steal::start());
        let waiter = start_waiter(scope, || drop(lock.lock()));
        // Until now the holder has been asleep for only a part of the time.
        let (before, unqueued) = (waiter.cpu(), waiter.unqueued());
        let early = plus_steal(before, steal.seconds());
        thread::sleep(STALL);
        let (spun, unqueued) = (waiter.cpu(), waiter.unqueued() - unqueued);
        // If something else takes the holder's CPU now, that is a stall too.
        let work = Spent::on(|| burn(STALL));
        let at_most = early + unqueued.max(spun - before) + work.offcpu();
        json!({"wasted": spun - before, "at_most": at_most})
    })
}

static ASLEEP: AtomicBool = AtomicBool::new(false);
static WAKE: AtomicBool = AtomicBool::new(false);

extern "C" fn sleep_until_woken(_: i32) {
    ASLEEP.store(true, SeqCst);
    while !WAKE.load(SeqCst) {
        thread::sleep(Duration::from_millis(20));
    }
}

/// The first waiter is put to sleep by a signal, and then the lock is released.
pub fn successor_away<A: Algorithm>(lock: &Lock<A, ()>) -> Value {
    let spun = std::sync::OnceLock::new();
    let clocks = |peer: Peer| (peer.cpu(), peer.unqueued());
    let before = thread::scope(|scope| {
        let guard = lock.lock();
        let first = start_waiter(scope, || drop(lock.lock()));
        // SAFETY: the handler only sleeps and uses atomics, and the thread is alive.
        unsafe {
            libc::signal(libc::SIGUSR1, sleep_until_woken as *const () as usize);
            libc::pthread_kill(first.handle, libc::SIGUSR1);
        }
        while !ASLEEP.load(SeqCst) {
            thread::yield_now();
        }
        let second = start_waiter(scope, || {
            drop(lock.lock());
            spun.get_or_init(|| clocks(Peer::me()));
        });
        let before = clocks(second);
        drop(guard);
        thread::sleep(STALL);
        WAKE.store(true, SeqCst);
        before
    });
    let after = spun.get().unwrap();
    let wasted = after.0 - before.0;
    json!({"wasted": wasted, "at_most": wasted.max(after.1 - before.1)})
}

/// One holder sleeps while far more locks stall than the kernel's map has room for.
pub fn crowded_out() -> Value {
    let first = lockd_sync::Mutex::named("subject", ());
    let _guard = first.lock();
    let cpus = thread::available_parallelism().unwrap().get();
    let others: Vec<_> = (0..3 * (8192 + 256 * cpus))
        .map(|_| lockd_sync::Mutex::named("others", ()))
        .collect();
    let stall = |lock: &lockd_sync::Mutex<()>| {
        let _guard = lock.lock();
        thread::sleep(Duration::from_micros(1));
    };
    thread::scope(|scope| drop(scope.spawn(|| others.iter().for_each(stall))));
    json!({})
}
