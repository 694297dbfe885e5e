//! Locks that a thread takes as it ends. It counts the arena's cells, so it has a process to itself.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;

use lockd_probe::inspect::{cells, totals};
use lockd_probe::{Kind, Tag};

/// An allocator may lock this late. The thread then keeps its record, until a new thread frees it.
#[test]
fn a_lock_in_the_last_round_of_destructors_is_counted_and_leaks_no_record() {
    static TAG: Tag = Tag::named("last words");
    static KEY: AtomicU32 = AtomicU32::new(0);
    extern "C" fn lock_and_stay(value: *mut libc::c_void) {
        TAG.attempt(Kind::exclusive("test"))
            .acquired()
            .release(|| ());
        // SAFETY: the key exists, and the value is never read.
        unsafe { libc::pthread_setspecific(KEY.load(Relaxed), value) };
    }
    assert_eq!(
        // SAFETY: the pointer is valid, and no other thread uses the key yet.
        unsafe { libc::pthread_key_create(KEY.as_ptr(), Some(lock_and_stay)) },
        0
    );
    for _ in 0..5_000 {
        thread::spawn(|| lock_and_stay(std::ptr::dangling_mut()))
            .join()
            .unwrap();
    }
    // One in the thread, and one in each of glibc's and musl's four rounds.
    assert_eq!(totals("last words", "test").acquisitions, 5 * 5_000);
    assert!(cells() < 2_500, "{} cells", cells());
}
