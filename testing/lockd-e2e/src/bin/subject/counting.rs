//! Known numbers of acquisitions, by threads and processes that come and go.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, ptr, thread};

use lockd_sync::Mutex;
use lockd_sync::mutex::{Algorithm, Lock};
use serde_json::{Value, json};

use crate::clocks::burn;
use crate::threads::start_waiter;

static LOCK: Mutex<()> = Mutex::named("subject", ());

pub fn count(times: u64) -> Value {
    (0..times).for_each(|_| drop(LOCK.lock()));
    json!({"acquisitions": times})
}

/// In each round, one acquisition is certain to be free and two are certain to wait.
pub fn contended<A: Algorithm>(lock: &Lock<A, ()>) -> Value {
    let rounds = 25;
    for _ in 0..rounds {
        thread::scope(|scope| {
            let _guard = lock.lock();
            assert!(lock.try_lock().is_none());
            for _ in 0..2 {
                start_waiter(scope, || drop(lock.lock()));
            }
        });
    }
    json!({"acquisitions": 3 * rounds, "contentions": 2 * rounds})
}

/// Threads that live a millisecond, and threads that go idle and never end.
pub fn short_threads() -> Value {
    let (done, wait) = std::sync::mpsc::channel();
    for idle in (0..600).map(|i| i % 50 == 0) {
        let done = done.clone();
        thread::spawn(move || {
            count(7);
            done.send(()).unwrap();
            if idle {
                thread::sleep(Duration::MAX)
            } else {
                burn(Duration::from_millis(1))
            }
        });
        wait.recv().unwrap();
    }
    json!({"acquisitions": 600 * 7})
}

/// Killed in full flight. The count is kept in a file, inside the critical section.
pub fn killed(path: &str) -> Value {
    let file = File::options().read(true).write(true).open(path).unwrap();
    file.set_len(8).unwrap();
    // SAFETY: the mapping is as long as the file, and is never unmapped.
    let count: &AtomicU64 = unsafe {
        &*libc::mmap(
            ptr::null_mut(),
            8,
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        )
        .cast()
    };
    for _ in 0..4 {
        thread::spawn(|| {
            loop {
                let _guard = LOCK.lock();
                count.fetch_add(1, Relaxed);
            }
        });
    }
    while count.load(Relaxed) < 100_000 {
        thread::sleep(Duration::from_millis(10));
    }
    // SAFETY: it has no preconditions.
    unsafe { libc::raise(libc::SIGKILL) };
    unreachable!()
}

/// A parent, a child that inherits a held lock, and a child that executes this program again.
pub fn family() -> Value {
    count(1000);
    let inherited = Mutex::named("inherited", ());
    let mut guard = Some(inherited.lock());
    in_child(|| {
        thread::sleep(Duration::from_millis(100));
        guard.take();
        drop(inherited.lock());
        count(200);
    });
    drop(guard);
    in_child(|| {
        count(30);
        panic!(
            "{}",
            Command::new(env::current_exe().unwrap())
                .args(["count", "4"])
                .exec()
        );
    });
    json!({"acquisitions": 1234})
}

fn in_child(work: impl FnOnce()) {
    // SAFETY: this process has one thread.
    match unsafe { libc::fork() } {
        0 => {
            work();
            std::process::exit(0)
        }
        child => {
            let mut status = 0;
            // SAFETY: `status` is a valid place to write to.
            unsafe { libc::waitpid(child, &mut status, 0) };
            assert_eq!(status, 0);
        }
    }
}
