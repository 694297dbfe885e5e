//! What a program written for parking_lot or std relies on.

use std::cell::Cell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use lockd_sync::{
    ArcMutexGuard, Condvar, Mutex, MutexGuard, RawMutex, ReentrantMutex, RwLock, RwLockReadGuard,
};

#[test]
fn unsized_data_and_mapped_guards_work() {
    let lock: &mut Mutex<[u8]> = &mut Mutex::new([1, 2]);
    lock.get_mut()[0] = 5;
    let mut last = MutexGuard::map(lock.lock(), |bytes| &mut bytes[1]);
    *last = 6;
    assert_eq!(format!("{lock:?}"), "Mutex { data: <locked> }");
    drop(last);
    assert_eq!(format!("{lock:?}"), "Mutex { data: [5, 6] }");

    let shared: Box<RwLock<[u8]>> = Box::new(RwLock::new([1, 2]));
    assert_eq!(*RwLockReadGuard::map(shared.read(), |bytes| &bytes[1]), 2);
}

#[test]
fn a_condvar_passes_a_turn_around() {
    let (turn, changed) = (&Mutex::new(0), &Condvar::new());
    thread::scope(|scope| {
        for me in 0..4 {
            scope.spawn(move || {
                for _ in 0..25 {
                    let mut turn = turn.lock();
                    changed.wait_while(&mut turn, |turn| *turn % 4 != me);
                    *turn += 1;
                    changed.notify_all();
                }
            });
        }
    });
    assert_eq!(*turn.lock(), 100);
}

#[test]
fn a_condvar_times_out_with_the_lock_held() {
    let (lock, never, timeout) = (Mutex::new(()), Condvar::new(), Duration::from_millis(2));
    let (mut guard, start) = (lock.lock(), Instant::now());
    assert!(
        never
            .wait_while_for(&mut guard, |()| true, timeout)
            .timed_out()
    );
    assert!(start.elapsed() >= timeout && lock.is_locked());
    assert!(never.wait_until(&mut guard, start).timed_out());
    assert!(
        !never
            .wait_while_until(&mut guard, |()| false, start)
            .timed_out()
    );
}

#[test]
fn an_arc_guard_keeps_its_lock_alive() {
    let (mutex, shared): (Arc<Mutex<[u8]>>, _) =
        (Arc::new(Mutex::new([1])), Arc::new(RwLock::new(2)));
    let (weak, guard): (_, ArcMutexGuard<RawMutex, [u8]>) =
        (Arc::downgrade(&mutex), mutex.lock_arc());
    let readers = (shared.upgradable_read_arc(), shared.read_arc_recursive());
    assert!(mutex.try_lock_arc().is_none() && shared.try_write_arc().is_none());
    drop((mutex, shared));
    assert_eq!(
        (guard[0], *readers.0, *readers.1, weak.strong_count()),
        (1, 2, 2, 1)
    );
    drop(guard);
    assert_eq!(weak.strong_count(), 0);
}

#[test]
fn a_reentrant_mutex_admits_its_holder_alone() {
    let lock = ReentrantMutex::new(Cell::new(0));
    let is_free =
        || thread::scope(|scope| scope.spawn(|| lock.try_lock().is_some()).join().unwrap());
    let outer = lock.lock();
    lock.lock().set(1);
    assert!(outer.get() == 1 && lock.is_owned_by_current_thread() && !is_free());
    drop(outer);
    assert!(is_free());
}

#[test]
fn a_fair_release_goes_to_the_sleeper() {
    let lock = &Mutex::new(Vec::new());
    thread::scope(|scope| {
        let (held, (send, tid)) = (lock.lock(), std::sync::mpsc::channel());
        scope.spawn(move || {
            // SAFETY: it has no preconditions.
            send.send(unsafe { libc::gettid() }).unwrap();
            lock.lock().push("sleeper");
        });
        let stat = format!("/proc/self/task/{}/stat", tid.recv().unwrap());
        let mut seen_asleep = 0;
        while seen_asleep < 20 {
            let is_asleep = std::fs::read_to_string(&stat).unwrap().contains(") S ");
            seen_asleep = if is_asleep { seen_asleep + 1 } else { 0 };
            thread::sleep(Duration::from_millis(1));
        }
        MutexGuard::unlock_fair(held);
        lock.lock().push("releaser");
    });
    assert_eq!(*lock.lock(), ["sleeper", "releaser"]);
}

#[cfg(not(feature = "probes"))]
#[test]
fn a_bare_lock_is_only_its_algorithm() {
    assert_eq!(size_of::<lockd_sync::TasMutex<()>>(), 4);
    assert_eq!(size_of::<lockd_sync::TicketMutex<()>>(), 8);
    assert_eq!(size_of::<Mutex<()>>(), 8);
    assert_eq!(size_of::<MutexGuard<'_, ()>>(), size_of::<usize>());
}

#[test]
fn parking_lots_condvar_counts_a_waiter_or_lets_it_time_out_and_never_both() {
    use lockd_sync::parking_lot::{Condvar, Mutex};
    let (lock, changed) = (Mutex::new(()), Condvar::new());
    let short = std::time::Duration::from_micros(30);
    assert!(changed.wait_for(&mut lock.lock(), short).timed_out());
    assert_eq!((changed.notify_one(), changed.notify_all()), (false, 0));
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            let is_woken = |_: &_| !changed.wait_for(&mut lock.lock(), short).timed_out();
            (0..2000).filter(is_woken).count()
        });
        let mut counted = 0;
        while !waiter.is_finished() {
            counted += usize::from(changed.notify_one());
            std::thread::sleep(short);
        }
        assert_eq!(waiter.join().unwrap(), counted);
    });
}
