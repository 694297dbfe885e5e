//! The locks of asynchronous tasks.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use lockd_sync::task::*;

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// Acquisitions, contentions and timeouts.
#[track_caller]
fn assert_counts(_name: &str, _kind: &str, _expected: [u64; 3]) {
    #[cfg(feature = "probes")]
    assert_eq!(crate::recording::counts(_name, _kind), _expected);
}

#[test]
fn a_wait_ends_in_the_lock_or_as_a_timeout_on_any_thread() {
    static LOCK: Mutex<u32> = Mutex::named("moved", 0);
    let held = LOCK.try_lock().unwrap();
    let (mut stays, mut leaves) = (Box::pin(LOCK.lock()), Box::pin(LOCK.lock()));
    assert!(poll(leaves.as_mut()).is_none() && poll(stays.as_mut()).is_none());
    assert!(LOCK.try_lock().is_err());
    assert_eq!(format!("{LOCK:?}"), "Mutex { data: <locked> }");
    let other = std::thread::spawn(move || {
        drop((leaves, held));
        *poll(stays.as_mut()).unwrap() += 1;
    });
    other.join().unwrap();
    assert_eq!(*LOCK.blocking_lock(), 1);
    assert_counts("moved", "task_mutex", [3, 1, 1]);
}

#[test]
fn a_yield_for_the_budget_is_no_contention() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let lock = Mutex::named("alone", 0);
    runtime.block_on(async {
        for _ in 0..1000 {
            *lock.lock().await += 1;
        }
    });
    assert_eq!(lock.into_inner(), 1000);
    assert_counts("alone", "task_mutex", [1000, 0, 0]);
}

#[test]
fn owned_and_mapped_guards_keep_the_lock_alive_and_held() {
    let lock: Arc<Mutex<[u8]>> = Arc::new(Mutex::new([1, 2]));
    let (weak, guard) = (
        Arc::downgrade(&lock),
        poll(pin!(lock.lock_owned())).unwrap(),
    );
    let guard = OwnedMutexGuard::try_map(guard, |bytes| bytes.get_mut(2)).unwrap_err();
    let mut last = OwnedMutexGuard::map(guard, |bytes| &mut bytes[1]);
    *last += 1;
    assert!(last.to_string() == "3" && weak.upgrade().unwrap().try_lock().is_err());
    drop(last);
    assert!(weak.upgrade().is_none());
}

#[test]
fn a_downgrade_admits_readers_alone() {
    let lock = Arc::new(RwLock::named("two sides", (1, 2)));
    let writer = Arc::clone(&lock).try_write_owned().unwrap();
    let mut reader = pin!(lock.read());
    assert!(poll(reader.as_mut()).is_none());
    let second = OwnedRwLockWriteGuard::downgrade_map(writer, |pair| &pair.1);
    let first = RwLockReadGuard::map(poll(reader).unwrap(), |pair| &pair.0);
    assert!((*first, *second) == (1, 2) && poll(pin!(lock.write())).is_none());
    assert_counts("two sides", "task_rwlock_read", [2, 1, 0]);
    assert_counts("two sides", "task_rwlock_write", [1, 0, 1]);
}

#[test]
fn permits_split_merge_and_come_back() {
    let semaphore = Arc::new(Semaphore::named("pool", 3));
    let mut all = Arc::clone(&semaphore).try_acquire_many_owned(3).unwrap();
    let mut waiter = pin!(semaphore.acquire_many(2));
    let (mut one, other) = (all.split(1).unwrap(), all.split(1).unwrap());
    one.merge(other);
    assert!(poll(waiter.as_mut()).is_none() && all.split(2).is_none());
    drop(one);
    assert_eq!(poll(waiter).unwrap().unwrap().num_permits(), 2);
    let mut late = pin!(semaphore.acquire_many(3));
    assert!(poll(late.as_mut()).is_none());
    semaphore.close();
    assert!(poll(late).unwrap().is_err());
    assert_counts("pool", "task_semaphore", [2, 1, 0]);
}

#[test]
fn waiting_for_a_signal_is_no_contention() {
    for permits in [0, 1] {
        let semaphore = Semaphore::named("signal", permits);
        semaphore
            .try_acquire()
            .into_iter()
            .for_each(SemaphorePermit::forget);
        let mut waiter = pin!(semaphore.acquire());
        assert!(poll(waiter.as_mut()).is_none());
        semaphore.add_permits(1);
        poll(waiter).unwrap().unwrap().forget();
        assert_eq!(semaphore.available_permits(), 0);
    }
    assert_counts("signal", "task_semaphore", [3, 0, 0]);
}

#[cfg(feature = "probes")]
#[test]
fn a_dropped_locks_queue_is_used_again() {
    let before = lockd_probe::inspect::cells();
    for _ in 0..100_000 {
        let lock = Mutex::new(());
        let _held = lock.try_lock();
        assert!(poll(pin!(lock.lock())).is_none());
    }
    // The other tests take cells too.
    assert!(lockd_probe::inspect::cells() - before < 10_000);
}
