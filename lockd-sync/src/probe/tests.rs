//! A fair lock stamps a hand-off exactly while its chosen waiter has yet to run.

use std::sync::{Barrier, Once};
use std::thread;
use std::time::{Duration, Instant};

use lock_api::{RawMutex, RawMutexTimed, RawRwLock};

use super::*;
use crate::mutex::{Adaptive, Anderson, Clh, Heartbeat, Mcs, Ticket};
use crate::rwlock::TicketRw;
use crate::wait::{Policy, Round, Yield};
use crate::{Algorithm, RwAlgorithm, Timed};

fn is_stamped(handoff: Option<&Handoff>) -> bool {
    format!("{:?}", handoff.unwrap()) != format!("{:?}", Handoff::new())
}

/// Only a watched process stamps. A uprobe needs root, so this changes the site as one would, but to a
/// `ret`. On aarch64 every process counts as watched.
fn seem_watched() {
    const RET: u8 = 0xc3;
    const PAGE: usize = 4096;
    static ONCE: Once = Once::new();
    if !cfg!(target_arch = "x86_64") {
        return;
    }
    ONCE.call_once(|| {
        let site = lockd_probe::inspect::probe_site().cast_mut();
        let page = site.map_addr(|address| address & !(PAGE - 1)).cast();
        let any_access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        // SAFETY: the page stays executable, and the site is a one-byte `nop` before a `ret`.
        unsafe {
            assert_eq!(libc::mprotect(page, PAGE, any_access), 0);
            site.write_volatile(RET);
        }
    });
}

static MEET: Barrier = Barrier::new(2);

/// Stands still in its first round, from one meeting to the next.
enum Frozen {}

impl Policy for Frozen {
    fn idle(round: Round<'_>, _: impl Fn() -> bool) -> u32 {
        if round.number == 0 {
            MEET.wait();
            MEET.wait();
        }
        1
    }
}

/// Runs each release while `wait` is frozen, and returns whether each left a stamp.
fn stamps<H>(
    handoff: Option<&Handoff>,
    wait: impl FnOnce() + Send,
    holds: Vec<H>,
    release: impl Fn(H),
) -> Vec<bool> {
    let stamps = thread::scope(|scope| {
        scope.spawn(wait);
        MEET.wait();
        // Long enough for the heartbeat lock to favour the silent waiter.
        thread::sleep(Duration::from_millis(3));
        let release = |hold| {
            release(hold);
            is_stamped(handoff)
        };
        let stamps = holds.into_iter().map(release).collect();
        MEET.wait();
        stamps
    });
    assert!(!is_stamped(handoff));
    stamps
}

fn stamps_a_grant<A: Algorithm>() {
    let lock = Probed::named("stamp", A::INIT);
    // SAFETY: every hold is of this lock.
    let release = |hold| unsafe { lock.unlock(hold) };
    let wait = || release(lock.lock());
    assert_eq!(
        stamps(lock.algorithm.handoff(), wait, vec![lock.lock()], release),
        [true]
    );
}

#[test]
fn a_grant_is_stamped_until_the_waiter_runs() {
    seem_watched();
    stamps_a_grant::<Ticket<Frozen>>();
    stamps_a_grant::<Mcs<Frozen>>();
    stamps_a_grant::<Clh<Frozen>>();
    stamps_a_grant::<Anderson<Frozen>>();
    stamps_a_grant::<Heartbeat<Frozen>>();

    let lock = Probed::named("stamp", TicketRw::<Frozen>::INIT);
    let handoff = lock.algorithm.handoff();
    // SAFETY: every hold is of this side of this lock.
    let unread = |hold| unsafe { lock.unlock_shared(hold) };
    // SAFETY: as above.
    let unwrite = |hold| unsafe { lock.unlock_exclusive(hold) };
    let (read, write) = (
        || unread(lock.lock_shared()),
        || unwrite(lock.lock_exclusive()),
    );
    assert_eq!(
        stamps(handoff, read, vec![lock.lock_exclusive()], unwrite),
        [true]
    );
    let readers = vec![lock.lock_shared(), lock.lock_shared()];
    assert_eq!(stamps(handoff, write, readers, unread), [false, true]);
}

fn leaves_no_stamp<A: Timed>() {
    let (lock, start) = (Probed::named("stale", A::INIT), Instant::now());
    thread::scope(|scope| {
        for timeout in [0, 1, 5, 2000].map(Duration::from_micros) {
            let lock = &lock;
            scope.spawn(move || {
                while start.elapsed() < Duration::from_millis(100) {
                    if let Some(hold) = lock.try_lock_for(timeout) {
                        let stale = is_stamped(lock.algorithm.handoff());
                        // SAFETY: taken above.
                        unsafe { lock.unlock(hold) };
                        assert!(!stale, "{}", A::KIND);
                    }
                }
            });
        }
    });
}

#[test]
fn no_holder_finds_a_stale_stamp() {
    seem_watched();
    leaves_no_stamp::<Ticket<Yield>>();
    leaves_no_stamp::<Mcs<Yield>>();
    leaves_no_stamp::<Clh<Yield>>();
    leaves_no_stamp::<Adaptive>();
}
