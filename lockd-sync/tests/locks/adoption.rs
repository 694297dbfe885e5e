//! What a program written for parking_lot or std relies on.

use std::thread;
use std::time::{Duration, Instant};

use lockd_sync::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard};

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

#[cfg(not(feature = "probes"))]
#[test]
fn a_bare_lock_is_only_its_algorithm() {
    assert_eq!(size_of::<lockd_sync::TasMutex<()>>(), 4);
    assert_eq!(size_of::<lockd_sync::TicketMutex<()>>(), 8);
    assert_eq!(size_of::<Mutex<()>>(), 8);
    assert_eq!(size_of::<MutexGuard<'_, ()>>(), size_of::<usize>());
}
