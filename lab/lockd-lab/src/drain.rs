//! Empties the queue of a collapsed fair lock once a run is over.
//!
//! A thread inside `lock()` cannot see that the run has ended. With more spinners than CPUs, each
//! hand-over waits for the scheduler to come round to the one thread whose turn it is, so the time
//! to serve them all grows with the square of their number. A timer signal therefore makes each
//! late thread nap after every few microseconds of running, and the turn comes round quickly.

use std::cell::Cell;
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

/// How late a thread may be before it is disturbed.
const GRACE: Duration = Duration::from_millis(100);
const NAP: Duration = Duration::from_micros(500);
/// How long a thread runs after its first nap.
const FIRST_TURN: Duration = Duration::from_micros(30);
/// Turns grow, so that a thread gets ahead however long a signal takes to deliver.
const TURN_GROWTH: Duration = Duration::from_nanos(50);

thread_local! {
    // Constant and without destructors, so the handler reads them without allocating.
    static TIMER: Cell<Option<libc::timer_t>> = const { Cell::new(None) };
    static TURN: Cell<Duration> = const { Cell::new(FIRST_TURN) };
}

/// Hurries the thread that made it, until it is dropped.
pub(crate) struct Drain(libc::timer_t);

impl Drain {
    /// Starts hurrying a little after `deadline`.
    pub(crate) fn after(deadline: Instant) -> io::Result<Self> {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            // SAFETY: `nap` has a handler's signature and makes only async-signal-safe calls.
            unsafe { libc::signal(libc::SIGRTMIN(), nap as *const () as libc::sighandler_t) };
        });

        // SAFETY: `sigevent` is plain data, for which zero is valid.
        let mut event: libc::sigevent = unsafe { mem::zeroed() };
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = libc::SIGRTMIN();
        // SAFETY: `gettid` has no preconditions.
        event.sigev_notify_thread_id = unsafe { libc::gettid() };
        let mut timer = ptr::null_mut();
        // SAFETY: both pointers are to live locals.
        if unsafe { libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer) } != 0 {
            return Err(io::Error::last_os_error());
        }
        TIMER.set(Some(timer));
        // A delay of zero would disarm the timer.
        arm((deadline + GRACE)
            .saturating_duration_since(Instant::now())
            .max(FIRST_TURN));
        Ok(Self(timer))
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        TIMER.set(None);
        // SAFETY: the timer is ours, and the handler can no longer find it.
        unsafe { libc::timer_delete(self.0) };
    }
}

extern "C" fn nap(_signal: libc::c_int) {
    // SAFETY: the thread's `errno` lives as long as the thread, and `nanosleep` takes a null
    // remainder. The interrupted code gets its `errno` back.
    unsafe {
        let errno = *libc::__errno_location();
        libc::nanosleep(&timespec(NAP), ptr::null_mut());
        arm(TURN.replace(TURN.get() + TURN_GROWTH));
        *libc::__errno_location() = errno;
    }
}

fn arm(delay: Duration) {
    let once = libc::itimerspec {
        it_interval: timespec(Duration::ZERO),
        it_value: timespec(delay),
    };
    if let Some(timer) = TIMER.get() {
        // SAFETY: `TIMER` holds a timer only while it exists, and the old value may be null.
        unsafe { libc::timer_settime(timer, 0, &once, ptr::null_mut()) };
    }
}

fn timespec(length: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: length.as_secs() as _,
        tv_nsec: length.subsec_nanos() as _,
    }
}
