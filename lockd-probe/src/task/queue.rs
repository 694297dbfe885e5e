//! The arena's queues: one for each lock that tasks have waited for. A dropped lock's is used again.

use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use lockd_common::sources::instrumented::tasks::{self as layout, QUEUES_CELL, Queues, Waiting};

use super::Site;
use crate::arena::Arena;

pub type Queue = layout::Queue<AtomicU64>;

/// A stack of free queues, linked through `moved_at`. The low half is the offset of the first in the
/// arena, or zero. The high half counts changes, so that a stale exchange fails.
static FREE: AtomicU64 = AtomicU64::new(0);

const fn with_first(head: u64, offset: u64) -> u64 {
    (head >> 32).wrapping_add(1) << 32 | offset as u32 as u64
}

/// `None` if the arena is full.
pub fn take() -> Option<&'static Queue> {
    let arena = Arena::existing()?;
    let first = |head: u64| {
        let offset = Some(head as u32 as usize).filter(|&offset| offset != 0)?;
        // SAFETY: only the offsets of queues are put there, and cells are never freed.
        Some(unsafe { &*ptr::with_exposed_provenance::<Queue>(arena.base() + offset) })
    };
    // Acquire: pairs with `give_back`.
    let popped = FREE.fetch_update(Acquire, Acquire, |head| {
        Some(with_first(head, first(head)?.moved_at.load(Relaxed)))
    });
    if let Some(queue) = popped.ok().and_then(first) {
        return Some(queue);
    }
    // SAFETY: `Queues` is a layout of the arena.
    let cell = unsafe { arena.new_cell::<Queues<AtomicU64>>() }?;
    cell.cell.store(QUEUES_CELL, Relaxed);
    let [mine, others @ ..] = &cell.queues;
    others.iter().for_each(give_back);
    Some(mine)
}

pub fn give_back(queue: &'static Queue) {
    let Some(arena) = Arena::existing() else {
        return;
    };
    for word in [&queue.mark, &queue.waiting, &queue.holder.file] {
        word.store(0, Relaxed);
    }
    let offset = ptr::from_ref(queue).addr() - arena.base();
    // Release: pairs with `take`.
    let _ = FREE.fetch_update(Release, Relaxed, |head| {
        queue.moved_at.store(u64::from(head as u32), Relaxed);
        Some(with_first(head, offset as u64))
    });
}

/// A task at `waiter` begins to wait.
pub fn join(queue: &Queue, mark: u64, now: u64, waiter: Site, holder: Option<Site>) {
    // Before the count, so that a reader who sees a waiter does not see an older time.
    if Waiting(queue.waiting.load(Relaxed)).tasks() == 0 {
        queue.since.store(now, Relaxed);
    }
    queue.waiting.fetch_add(Waiting::step(now), Release);
    queue.mark.store(mark, Relaxed);
    show(&queue.waiter, waiter);
    if let Some(holder) = holder {
        show(&queue.holder, holder);
    }
}

/// A waiter has taken the lock.
pub fn moved(queue: &Queue, now: u64, holder: Site) {
    queue.moved_at.store(now, Relaxed);
    show(&queue.holder, holder);
}

fn show(shown: &layout::Site<AtomicU64>, site: Site) {
    let (file, line) = (site.file(), u64::from(site.line()));
    shown
        .file
        .store(file.as_ptr().expose_provenance() as u64, Relaxed);
    shown
        .length_and_line
        .store((file.len() as u64) << 32 | line, Relaxed);
}
