//! Finds out, with no system call, that a thread no longer needs its record.
//!
//! A thread frees its record in the destructor of a pthread key. A thread that takes a lock after
//! the last round of destructors, as an allocator may, ends with a record still in use. That record
//! is freed when a new thread has its thread-local storage at the same address, which proves that
//! the old thread has ended. libc soon reuses such addresses.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, compiler_fence};

use crate::local::{self, Local, Record};

/// Where [`Record::private`] keeps the address of its owner's [`Local`], or zero.
const LOCAL_ADDRESS: usize = 2;
const NO_KEY: u32 = u32::MAX;
/// glibc keeps the values of this many keys in the thread's descriptor, and allocates for the rest.
const KEYS_WITHOUT_ALLOCATION: u32 = if cfg!(target_env = "gnu") { 32 } else { NO_KEY };

/// Relaxed: libc orders the creation of a key before its use.
static KEY: AtomicU32 = AtomicU32::new(NO_KEY);
/// The latest record by the hash of its owner's [`Local`] address. A collision only leaves a record
/// unused for longer.
static BY_ADDRESS: [AtomicPtr<Record>; 1024] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

pub fn create_key() {
    let mut key = 0;
    // SAFETY: `key` is a valid place to write to, and `delete_key` runs before this code is
    // unloaded.
    unsafe {
        if libc::pthread_key_create(&mut key, Some(thread_ends)) != 0 {
            return;
        }
        if key < KEYS_WITHOUT_ALLOCATION {
            KEY.store(key, Relaxed);
        } else {
            libc::pthread_key_delete(key);
        }
    }
}

/// Runs when this code is unloaded, so that no thread calls the key's destructor after `dlclose`.
pub extern "C" fn delete_key() {
    let key = KEY.swap(NO_KEY, Relaxed);
    if key != NO_KEY {
        // SAFETY: `create_key` created it.
        unsafe { libc::pthread_key_delete(key) };
    }
}

/// Frees the record of a dead thread whose thread-local storage was where `local` is now.
pub fn free_predecessor(local: &Local) {
    // SAFETY: an entry is null or a record, and records are never freed.
    if let Some(record) = unsafe { latest_at(local).load(Acquire).as_ref() } {
        // Acquire: whoever changes the owner has cleared the address first.
        let owner = record.live.owner.load(Acquire);
        if record.private[LOCAL_ADDRESS].load(Relaxed) == address_of(local) {
            free_record(record, owner);
        }
    }
}

/// Arranges for `record`, which this thread has just taken, to be freed when the thread ends.
pub fn watch(local: &Local, record: &'static Record) {
    record.private[LOCAL_ADDRESS].store(address_of(local), Relaxed);
    // Release: pairs with `free_predecessor`.
    latest_at(local).store(ptr::from_ref(record).cast_mut(), Release);
    call_at_thread_end();
}

/// Makes a record free for any thread, unless its owner word is no longer `owner`.
pub fn free_record(record: &Record, owner: u64) {
    record.private[LOCAL_ADDRESS].store(0, Relaxed);
    let nobody = owner >> 32 << 32;
    // Release: the next owner sees all that this one wrote.
    let _ = (record.live.owner).compare_exchange(owner, nobody, Release, Relaxed);
}

fn call_at_thread_end() {
    let key = KEY.load(Relaxed);
    if key != NO_KEY {
        // SAFETY: the value is never read. It only has to differ from null.
        unsafe { libc::pthread_setspecific(key, ptr::dangling::<c_void>()) };
    }
}

extern "C" fn thread_ends(_: *mut c_void) {
    local::exclusively(|local| {
        let record = local.record.get()?;
        if record.live.held.iter().any(|slot| slot.load(Relaxed) != 0) {
            // Another destructor may still drop a guard.
            call_at_thread_end();
            return None;
        }
        // A signal handler may read the slice between its two stores, so its length goes first.
        local.counters.set(&local.counters.get()[..0]);
        compiler_fence(SeqCst);
        local.record.set(None);
        free_record(record, record.live.owner.load(Relaxed));
        Some(())
    });
}

fn address_of(local: &Local) -> u64 {
    ptr::from_ref(local).addr() as u64
}

fn latest_at(local: &Local) -> &'static AtomicPtr<Record> {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    &BY_ADDRESS[(address_of(local).wrapping_mul(GOLDEN_RATIO) >> 40) as usize % BY_ADDRESS.len()]
}
