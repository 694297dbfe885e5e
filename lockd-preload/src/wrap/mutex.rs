//! `pthread_mutex_*`.

use std::sync::atomic::Ordering::Relaxed;

use libc::{EBUSY, ETIMEDOUT, c_int, clockid_t, pthread_mutexattr_t, timespec};

use super::direct::Words;
use super::{destroyed, export, initialised};
use crate::acquire::{self, Acquisition, is_valid_clock};
use crate::arch::Caller;
use crate::latest;
use crate::loader::next;
use crate::lock::{Lock, Mode};
use crate::release::release;

pub type Mutex = *mut libc::pthread_mutex_t;

// Bits of a mutex's kind, which are a part of glibc's binary interface.
const TYPE: c_int = 3;
const ROBUST: c_int = 16;
const INHERITS_PRIORITY: c_int = 32;

export! {
    pthread_mutex_init(mutex: Mutex, attributes: *const pthread_mutexattr_t) => init;
    pthread_mutex_lock(mutex: Mutex) => lock;
    pthread_mutex_trylock(mutex: Mutex) => try_lock;
    pthread_mutex_timedlock(mutex: Mutex, deadline: *const timespec) => timed_lock;
    pthread_mutex_clocklock(mutex: Mutex, clock: clockid_t, deadline: *const timespec) => clock_lock;
}

#[inline(always)]
unsafe fn words<'a>(mutex: Mutex) -> &'a Words {
    // SAFETY: glibc reads the same aligned words in each call that this is a part of.
    unsafe { &*mutex.cast() }
}

/// Whether the owner holds it more than once.
#[inline(always)]
unsafe fn is_nested(mutex: Mutex) -> bool {
    // SAFETY: the caller's mutex.
    unsafe { words(mutex) }.depth.load(Relaxed) as u32 > 1
}

#[inline(always)]
pub unsafe fn begin(mutex: Mutex, caller: Caller) -> Acquisition<impl FnOnce() -> bool> {
    // SAFETY: the caller's mutex.
    let is_relock = move || unsafe { is_nested(mutex) };
    Acquisition::begin(Lock::new(mutex, Mode::Mutex), caller, is_relock)
}

/// Does what `pthread_mutex_lock` does, but returns `EBUSY` where that would wait.
#[inline(always)]
unsafe fn first_try(mutex: Mutex) -> c_int {
    // SAFETY: the caller's mutex.
    unsafe { outcome(mutex, words(mutex).try_lock()) }
}

/// The same, given what [`Words::try_lock`] returned.
#[inline(always)]
unsafe fn outcome(mutex: Mutex, tried: Option<bool>) -> c_int {
    match tried {
        Some(true) => 0,
        Some(false) => EBUSY,
        // SAFETY: the caller's mutex.
        None => unsafe { first_try_in_glibc(mutex) },
    }
}

#[cold]
#[inline(never)]
unsafe fn first_try_in_glibc(mutex: Mutex) -> c_int {
    const PAST: timespec = timespec {
        tv_sec: -1,
        tv_nsec: 0,
    };
    // SAFETY: the caller's mutex.
    unsafe {
        if words(mutex).kind.load(Relaxed) & (ROBUST | INHERITS_PRIORITY) != ROBUST {
            return next!(pthread_mutex_trylock(mutex));
        }
        // glibc's trylock leaves a robust mutex that is not recoverable locked, so the next thread
        // would hang instead of getting the error. A deadline in the past has no such flaw.
        match next!(pthread_mutex_timedlock(mutex, &PAST)) {
            ETIMEDOUT => EBUSY,
            result => result,
        }
    }
}

pub unsafe extern "C" fn lock(mutex: Mutex, caller: Caller) -> c_int {
    // SAFETY: the caller's arguments. A default mutex is never taken twice.
    unsafe {
        acquire::quickly(
            Lock::new(mutex, Mode::Mutex),
            || words(mutex).try_lock(),
            |tried| lock_slowly(mutex, caller, tried),
        )
    }
}

#[inline(never)]
#[expect(improper_ctypes_definitions, reason = "the ABI is for the tail call")]
unsafe extern "C" fn lock_slowly(mutex: Mutex, caller: Caller, tried: Option<bool>) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe {
        let acquisition = begin(mutex, caller);
        let first_try = outcome(mutex, tried.or_else(|| words(mutex).try_lock()));
        acquisition.or_wait(first_try, move |_| next!(pthread_mutex_lock(mutex)))
    }
}

pub unsafe extern "C" fn try_lock(mutex: Mutex, caller: Caller) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe { begin(mutex, caller).tried(next!(pthread_mutex_trylock(mutex))) }
}

pub unsafe extern "C" fn timed_lock(mutex: Mutex, until: *const timespec, caller: Caller) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe {
        let block = move || next!(pthread_mutex_timedlock(mutex, until));
        begin(mutex, caller).or_wait(first_try(mutex), move |_| block())
    }
}

unsafe extern "C" fn clock_lock(
    mutex: Mutex,
    clock: clockid_t,
    until: *const timespec,
    caller: Caller,
) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe {
        let block = move || next!(pthread_mutex_clocklock(mutex, clock, until));
        if !is_valid_clock(clock) {
            return begin(mutex, caller).tried(block());
        }
        begin(mutex, caller).or_wait(first_try(mutex), move |_| block())
    }
}

/// Calls `unlock`, having cleared the mark unless the mutex is recursive and stays locked.
#[inline(always)]
pub unsafe fn releasing<T>(mutex: Mutex, unlock: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's mutex.
    if unsafe { is_nested(mutex) } {
        std::hint::cold_path();
        return unlock();
    }
    let ignores_owner = move || {
        // SAFETY: the caller's mutex, which is not yet unlocked and so not yet freed.
        let kind = unsafe { words(mutex) }.kind.load(Relaxed) & (TYPE | ROBUST | INHERITS_PRIORITY);
        kind == libc::PTHREAD_MUTEX_NORMAL || kind == libc::PTHREAD_MUTEX_ADAPTIVE_NP
    };
    release(mutex.addr(), ignores_owner, unlock)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_mutex_unlock(mutex: Mutex) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe { unlock(mutex) }
}

#[inline(always)]
pub unsafe fn unlock(mutex: Mutex) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe {
        if !is_nested(mutex)
            && let Some(held) = latest::take_if_plain(mutex.addr())
        {
            return held.release(|| let_go(mutex));
        }
        unlock_slowly(mutex)
    }
}

#[inline(never)]
unsafe extern "C" fn unlock_slowly(mutex: Mutex) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe { releasing(mutex, move || let_go(mutex)) }
}

#[inline(always)]
unsafe fn let_go(mutex: Mutex) -> c_int {
    #[inline(never)]
    unsafe extern "C" fn in_glibc(mutex: Mutex) -> c_int {
        // SAFETY: the caller's arguments.
        unsafe { next!(pthread_mutex_unlock(mutex)) }
    }
    // SAFETY: the caller's arguments.
    unsafe {
        match words(mutex).try_unlock() {
            true => 0,
            false => in_glibc(mutex),
        }
    }
}

unsafe extern "C" fn init(mutex: Mutex, how: *const pthread_mutexattr_t, caller: Caller) -> c_int {
    // SAFETY: the caller's arguments.
    let result = unsafe { next!(pthread_mutex_init(mutex, how)) };
    initialised(Lock::new(mutex, Mode::Mutex), caller, result)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_mutex_destroy(mutex: Mutex) -> c_int {
    // SAFETY: the caller's arguments.
    let result = unsafe { next!(pthread_mutex_destroy(mutex)) };
    destroyed(Lock::new(mutex, Mode::Mutex), result)
}
