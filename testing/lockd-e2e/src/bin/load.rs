//! An honest program with a great deal of everything. It answers each line of its stdin with how
//! many acquisitions that made.
//!
//! - `names N`: makes N more locks, each with a name of its own, and takes each.
//! - `nap N`: sleeps in the first N of those, which gives each an entry in the kernel's map.
//! - `processes N`: runs N children, one after another. Each takes `in a process` once.
//! - `threads N`: runs N threads, a few at a time. Each takes `in a thread` once.
//! - `pool N`: leaves N threads asleep, each of which has taken `in a thread` once.
//! - `idle`: leaves a thread polling a futex that is no lock.

use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, io, thread};

use lockd_sync::Mutex;
use rustix::thread::futex::{self, Flags, Timespec};

const THREADS_AT_ONCE: usize = 8;

fn main() {
    if env::args().nth(1).as_deref() == Some("child") {
        return nap_in(&Mutex::named("in a process", ()));
    }
    let mut locks = Vec::new();
    for line in io::stdin().lines().map(Result::unwrap) {
        let (order, count) = line.split_once(' ').unwrap_or((&line, "0"));
        let count: usize = count.parse().unwrap();
        match order {
            "names" => (0..count).for_each(|_| {
                let name = format!("lock {}", locks.len()).leak();
                drop(locks.push_mut(Mutex::named(name, ())).lock());
            }),
            "nap" => locks[..count].iter().for_each(nap_in),
            "processes" => (0..count).for_each(|_| run_child()),
            "threads" => run_threads(count),
            "pool" => (0..count).for_each(|_| leave_thread()),
            "idle" => drop(thread::spawn(poll_futex)),
            _ => panic!("{line} is no order"),
        }
        println!("{count}");
    }
}

fn nap_in(lock: &Mutex<()>) {
    let _guard = lock.lock();
    thread::sleep(Duration::from_micros(1));
}

fn run_child() {
    let mut child = Command::new(env::current_exe().unwrap());
    assert!(child.arg("child").status().unwrap().success());
}

fn run_threads(count: usize) {
    let lock = Mutex::named("in a thread", ());
    for first in (0..count).step_by(THREADS_AT_ONCE) {
        let batch = first..count.min(first + THREADS_AT_ONCE);
        thread::scope(|scope| batch.for_each(|_| drop(scope.spawn(|| nap_in(&lock)))));
    }
}

fn leave_thread() {
    let (done, finished) = mpsc::channel();
    thread::spawn(move || {
        nap_in(&Mutex::named("in a thread", ()));
        done.send(()).unwrap();
        thread::sleep(Duration::MAX);
    });
    finished.recv().unwrap();
}

fn poll_futex() {
    const VALUE: u32 = 77;
    let timeout = Timespec::try_from(Duration::from_millis(20)).unwrap();
    let word = VALUE.into();
    loop {
        let _ = futex::wait(&word, Flags::PRIVATE, VALUE, Some(&timeout));
    }
}
