//! Sleeping on a word. Any sleep may end early, so callers loop.

use std::io;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use libc::{FUTEX_BITSET_MATCH_ANY, FUTEX_PRIVATE_FLAG, FUTEX_WAIT_BITSET, FUTEX_WAKE};

use super::after;

/// How often [`wait_either`] wakes where the kernel cannot watch two words.
const POLL: Duration = Duration::from_millis(2);

/// Sleeps if `word` is `expected`, until a [`wake`] or the timeout.
pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let deadline = timeout.map(after);
    // SAFETY: the kernel only reads the word and the deadline, and both outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG,
            expected,
            deadline.as_ref().map_or(ptr::null(), ptr::from_ref),
            ptr::null::<u32>(),
            FUTEX_BITSET_MATCH_ANY,
        );
    }
}

/// Sleeps if both words are as expected, until a [`wake`] on either.
pub fn wait_either(words: [(&AtomicU32, u32); 2]) {
    /// The kernel's `struct futex_waitv`.
    #[repr(C)]
    struct Entry {
        expected: u64,
        address: u64,
        flags: u32,
        reserved: u32,
    }
    const SIZE_U32: u32 = 2;

    let entries = words.map(|(word, expected)| Entry {
        expected: expected.into(),
        address: word.as_ptr().expose_provenance() as u64,
        flags: SIZE_U32 | FUTEX_PRIVATE_FLAG as u32,
        reserved: 0,
    });
    // SAFETY: the kernel only reads the entries and their words, which outlive the call.
    let result = unsafe {
        libc::syscall(
            libc::SYS_futex_waitv,
            entries.as_ptr(),
            entries.len(),
            0,
            ptr::null::<libc::timespec>(),
            libc::CLOCK_MONOTONIC,
        )
    };
    let refused = result < 0
        && !matches!(
            io::Error::last_os_error().raw_os_error(),
            Some(libc::EAGAIN | libc::EINTR)
        );
    if refused {
        // Kernels before 5.16 lack the call, and some seccomp filters forbid it.
        let (word, expected) = words[0];
        wait(word, expected, Some(POLL));
    }
}

/// Wakes up to `count` sleepers: among threads of one priority, those that have slept longest.
/// Returns whether there was any.
pub fn wake(word: &AtomicU32, count: i32) -> bool {
    // SAFETY: the kernel uses the address only as a key.
    let woken = unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            FUTEX_WAKE | FUTEX_PRIVATE_FLAG,
            count,
        )
    };
    woken > 0
}
