//! A futex whose lost wake-ups loom reports as deadlocks.
//!
//! Loom switches threads only before an atomic operation, so a check and the bookkeeping after it
//! are one step, as they are in the kernel.

use std::cell::RefCell;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loom::thread::{self, Thread};

use super::AtomicU32;

thread_local! {
    /// Oldest first, each with the address of its word.
    static SLEEPERS: RefCell<Vec<(*const AtomicU32, Thread)>> = const { RefCell::new(Vec::new()) };
}

/// The word's latest value. Unlike a load, this is never stale, and conflicts with other accesses.
fn touch(word: &AtomicU32) -> u32 {
    word.fetch_add(0, Relaxed)
}

fn dismiss(thread: &Thread) {
    SLEEPERS.with_borrow_mut(|all| all.retain(|(_, other)| other.id() != thread.id()));
}

fn sleep(words: &[(&AtomicU32, u32)]) {
    let me = thread::current();
    let is_listed = || SLEEPERS.with_borrow(|all| all.iter().any(|(_, one)| one.id() == me.id()));
    for (index, &(word, expected)) in words.iter().enumerate() {
        if touch(word) != expected || (index > 0 && !is_listed()) {
            return dismiss(&me);
        }
        SLEEPERS.with_borrow_mut(|all| all.push((word, me.clone())));
    }
    while is_listed() {
        thread::park();
    }
}

/// A timed sleep ends at once.
pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    match timeout {
        Some(_) => super::yield_now(),
        None => sleep(&[(word, expected)]),
    }
}

pub fn wait_either(words: [(&AtomicU32, u32); 2]) {
    sleep(&words);
}

pub fn wake(word: &AtomicU32, count: i32) -> bool {
    touch(word);
    let mut woken = SLEEPERS.with_borrow(Vec::clone);
    woken.retain(|(address, _)| ptr::eq(*address, word));
    woken.truncate(count as usize);
    for (_, thread) in &woken {
        dismiss(thread);
        thread.unpark();
    }
    !woken.is_empty()
}
