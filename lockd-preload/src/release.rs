//! Clears a lock's mark, even when the thread that unlocks it is not the one that locked it.
//!
//! Only a record's own thread writes to it. So a thread that unlocks what it has not marked posts
//! the address, and every thread reads the new posts before it next marks a lock.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lockd_probe::Held;

use crate::lock::Lock;
use crate::{latest, names};

// Relaxed throughout: a post precedes the unlock, so that lock's next owner is sure to see it. Any
// other thread may miss one that is half made, and then keeps a stale mark.
static POSTED: Alone = Alone(AtomicUsize::new(0));
static POSTS: [AtomicUsize; 256] = [const { AtomicUsize::new(0) }; _];

/// Every acquisition reads the count, so nothing that changes shares its cache line.
#[repr(align(128))]
struct Alone(AtomicUsize);

/// Clears the mark and calls `unlock`. `anyone_may` says whether glibc lets a thread that does not
/// own this lock release it.
#[inline(always)]
pub fn release<T>(
    address: usize,
    anyone_may: impl FnOnce() -> bool,
    unlock: impl FnOnce() -> T,
) -> T {
    match latest::take(address) {
        Some(held) => held.release(unlock),
        None => search_and_release(address, anyone_may, unlock),
    }
}

#[inline(never)]
fn search_and_release<T>(
    address: usize,
    anyone_may: impl FnOnce() -> bool,
    unlock: impl FnOnce() -> T,
) -> T {
    if let Some(held) = Held::find(address) {
        return held.release(unlock);
    }
    if anyone_may() {
        POSTS[POSTED.0.fetch_add(1, Relaxed) % POSTS.len()].store(address, Relaxed);
    }
    unlock()
}

/// Clears one of this thread's marks on a lock, and returns whether there was one.
fn unmark(address: usize) -> bool {
    let held = latest::take(address).or_else(|| Held::find(address));
    held.map(|held| held.release(|| ())).is_some()
}

/// Clears this thread's marks on locks that other threads have released.
#[inline(always)]
pub fn catch_up() {
    if !is_caught_up() {
        read_posts();
    }
}

#[inline(always)]
pub fn is_caught_up() -> bool {
    POSTED.0.load(Relaxed) == latest::posts_read()
}

#[cold]
#[inline(never)]
fn read_posts() {
    let posted = POSTED.0.load(Relaxed);
    let first = latest::posts_read().max(posted.saturating_sub(POSTS.len()));
    latest::set_posts_read(posted);
    for post in (first..posted).map(|index| &POSTS[index % POSTS.len()]) {
        let address = post.load(Relaxed);
        // One release ends one hold, however many readers have the lock marked.
        if address != 0
            && Held::find(address).is_some()
            && post.compare_exchange(address, 0, Relaxed, Relaxed).is_ok()
        {
            unmark(address);
        }
    }
}

/// The lock is destroyed or made anew. A handler for `fork` does that to locks that it holds.
pub fn discard(lock: Lock) {
    while unmark(lock.address) {}
    names::forget(lock);
}
