//! A mutex whose lock and unlock are functions with symbols, so that uprobes have a place to sit.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use crossbeam_utils::CachePadded;
use lockd_sync::{Mutex, MutexGuard};

use crate::contender::Contender;
use crate::rust::Counter;

pub fn contender(name: &str) -> Option<Box<dyn Contender>> {
    (name == "outlined").then(|| Box::new(CachePadded::new(Outlined::default())) as _)
}

#[derive(Default)]
struct Outlined(Mutex<u64>);

struct Held<'a>(ManuallyDrop<MutexGuard<'a, u64>>);

#[inline(never)]
#[unsafe(no_mangle)]
fn bench_lock(lock: &Outlined) -> Held<'_> {
    Held(ManuallyDrop::new(lock.0.lock()))
}

#[inline(never)]
#[unsafe(no_mangle)]
fn bench_unlock(guard: MutexGuard<'_, u64>) {
    drop(guard);
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: the guard is not used after this.
        bench_unlock(unsafe { ManuallyDrop::take(&mut self.0) });
    }
}

impl Deref for Held<'_> {
    type Target = u64;

    fn deref(&self) -> &u64 {
        &self.0
    }
}

impl DerefMut for Held<'_> {
    fn deref_mut(&mut self) -> &mut u64 {
        &mut self.0
    }
}

impl Counter for Outlined {
    fn acquire(&self) -> impl DerefMut<Target = u64> {
        bench_lock(self)
    }

    fn read(&mut self) -> u64 {
        *self.0.get_mut()
    }
}
