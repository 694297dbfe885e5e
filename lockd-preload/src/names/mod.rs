//! Decides what each lock is called, and remembers it by the lock's address.

mod site;
mod table;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lockd_probe::{Class, Origin};

use self::site::Site;
use self::table::{Source, Table};
use crate::arch::Caller;
use crate::loader::{self, Module};
use crate::lock::Lock;

/// Globals past this many are named after a call. Each name costs every thread that uses it a cell
/// of the arena, which one large array of locks would fill.
const MAX_GLOBALS: usize = 2048;

/// 2 MiB, resident only where used.
static LOCKS: Table<{ 1 << 18 }> = Table::new();
/// Relaxed: it is only a count.
static GLOBALS: AtomicUsize = AtomicUsize::new(0);

/// Makes the system call that the first name needs.
pub fn start() {
    let _ = loader::executable_name();
}

/// The class of a lock that `caller` is about to take.
#[inline(always)]
pub fn class_of(lock: Lock, caller: Caller) -> Class {
    glance(lock).unwrap_or_else(|| find_or_name(lock, caller))
}

/// The same, if that takes no search.
#[inline(always)]
pub fn glance(lock: Lock) -> Option<Class> {
    LOCKS.glance(lock)
}

#[cold]
#[inline(never)]
fn find_or_name(lock: Lock, caller: Caller) -> Class {
    LOCKS
        .get(lock)
        .unwrap_or_else(|| name(lock, caller, Source::FirstUse))
}

/// `caller` has initialised the lock.
pub fn initialised(lock: Lock, caller: Caller) {
    // What `forget` spared is stale if its file has been unloaded.
    if LOCKS.get(lock).is_none() || Module::containing(lock.address).is_none() {
        lock.family().for_each(|lock| LOCKS.remove(lock, None));
        name(lock, caller, Source::Initialiser);
    }
}

/// The program has chosen a name.
pub fn give(lock: Lock, name: &[u8]) {
    for lock in lock.family() {
        let class = Class::of(lock.mode.kind(), name, Origin::Given);
        LOCKS.remove(lock, None);
        // A thread that is taking the lock for the first time may slip its own name in.
        if LOCKS.insert(lock, class, Source::Program) != class {
            LOCKS.remove(lock, None);
            LOCKS.insert(lock, class, Source::Program);
        }
    }
}

/// The lock is gone. A global keeps its name, which would be the same next time.
pub fn forget(lock: Lock) {
    for lock in lock.family() {
        LOCKS.remove(lock, Some(Source::Global));
    }
}

fn name(lock: Lock, caller: Caller, source: Source) -> Class {
    match Module::containing(lock.address) {
        Some(module) if GLOBALS.fetch_add(1, Relaxed) < MAX_GLOBALS => {
            remember(lock, Source::Global, |lock| site::global(lock, &module))
        }
        _ => {
            let site = Site::of(caller);
            remember(lock, source, |lock| site.class(lock.mode))
        }
    }
}

/// Names every way of holding the lock, and returns the class of the one asked for.
fn remember(asked: Lock, source: Source, class_of: impl Fn(Lock) -> Class) -> Class {
    asked.family().fold(Class::NONE, |found, lock| {
        let class = LOCKS.insert(lock, class_of(lock), source);
        if lock.mode == asked.mode {
            class
        } else {
            found
        }
    })
}
