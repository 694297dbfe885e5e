//! What a thread needs at every lock and unlock. Most unlocks are of the lock that it marked last,
//! and need no search.
//!
//! It is a thread-local in the initial-exec model, which takes no call, and which stable Rust has no
//! way to ask for.

use std::cell::Cell;
use std::ptr;

use lockd_probe::{Held, ThisThread};

use crate::arch;

/// Zeros are no mark.
#[repr(C)]
struct Latest {
    address: Cell<usize>,
    held: Cell<Option<Held>>,
    thread: Cell<Option<ThisThread>>,
    posts_read: Cell<usize>,
}

std::arch::global_asm!(
    ".pushsection .tbss.lockd_latest, \"awT\", %nobits",
    ".globl lockd_latest; .hidden lockd_latest; .balign 8",
    "lockd_latest: .zero {size}",
    ".popsection",
    size = const size_of::<Latest>(),
);

#[inline(always)]
fn with<T>(use_it: impl FnOnce(&Latest) -> T) -> T {
    let address = arch::thread_pointer().wrapping_add(arch::offset_of_latest());
    // SAFETY: it is this thread's copy of the variable above. Both options are of a `NonNull`, so
    // their zeros are `None`.
    use_it(unsafe { &*ptr::with_exposed_provenance(address) })
}

#[inline(always)]
pub fn set(address: usize, held: Held) {
    with(|latest| {
        latest.address.set(address);
        latest.held.set(Some(held));
    });
}

#[inline(always)]
pub fn take(address: usize) -> Option<Held> {
    with(|latest| (latest.address.get() == address).then(|| latest.held.take())?)
}

/// The same, unless its release would make a call.
#[inline(always)]
pub fn take_if_plain(address: usize) -> Option<Held> {
    match take(address)? {
        held if held.is_plain() => Some(held),
        held => {
            with(|latest| latest.held.set(Some(held)));
            None
        }
    }
}

#[inline(always)]
pub fn keep_thread() {
    with(|latest| latest.thread.set(Some(ThisThread::get())));
}

#[inline(always)]
pub fn thread() -> Option<ThisThread> {
    with(|latest| latest.thread.get())
}

/// How many [posts](crate::release) it has read.
#[inline(always)]
pub fn posts_read() -> usize {
    with(|latest| latest.posts_read.get())
}

pub fn set_posts_read(count: usize) {
    with(|latest| latest.posts_read.set(count));
}
