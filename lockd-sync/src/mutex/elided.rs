//! Lock elision: critical sections run as transactions, and take the lock only if that keeps failing.
//!
//! A transaction reads the lock word. So it cannot start while the lock is held, and a thread that takes
//! the lock aborts every transaction that is under way.

use std::cell::OnceCell;
use std::marker::PhantomData;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Abort, Adaptive, Algorithm, Cancellable, Lock, Rtm, Timed, Transactions};
use crate::machine::{AtomicU64, per_thread};
use crate::wait::{GaveUp, Handoff, Waiter};

/// A [`Mutex`](crate::Mutex) whose sections run side by side while they touch different cache lines, on
/// a CPU with Intel's RTM. On any other it just takes the lock. Kind `elided`.
///
/// Use it for short sections on a large structure, such as a hash table. Do not use it where sections
/// write one counter, or make system calls.
pub type ElidedMutex<T> = Lock<Elided, T>;

/// How often one acquisition begins again after each cause, before it takes the lock. The other causes
/// would come again.
const RETRIES: [(Abort, u8); 3] = [(Abort::Conflict, 3), (Abort::Busy, 8), (Abort::Other, 1)];
/// How many pauses a thread waits for the lock to be free. Its holder may be asleep.
const PATIENCE: u32 = 2048;
const PAUSES_PER_LOOK: u32 = 4;
/// Threads share the counts of a lock out among so many cache lines.
const STRIPES: usize = 32;

/// How the transactions of an [`ElidedMutex`] have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Elisions {
    /// Sections that ran without the lock.
    pub commits: u64,
    aborts: [u64; 5],
}

impl Elisions {
    /// How many were undone for this cause.
    pub fn aborts(&self, cause: Abort) -> u64 {
        self.aborts[cause as usize]
    }
}

#[repr(align(64))]
struct Stripe {
    commits: AtomicU64,
    aborts: [AtomicU64; 5],
}

/// A write to the data or to a count must not look like one to the lock word.
#[repr(align(64))]
struct OwnLine<T>(T);

/// The algorithm of [`ElidedMutex`], over the transactions `H` and the lock `F`.
pub struct Elided<H = Rtm, F = Adaptive> {
    fallback: OwnLine<F>,
    /// Written outside transactions only: inside, they would conflict, and an abort would undo them.
    stripes: [Stripe; STRIPES],
    transactions: PhantomData<fn() -> H>,
}

/// How a section was entered.
pub enum Entered<T> {
    Speculatively,
    WithTheLock(T),
}

/// How an attempt to elide the lock ended.
enum Attempt {
    Running,
    /// Begin again once the lock is free.
    Later,
    TakeTheLock,
}

/// What is left to do after a first try that failed.
pub enum Place<P> {
    /// So many retries are left for each cause in [`RETRIES`].
    Retrying([u8; 3]),
    InLine(P),
}

impl<H: Transactions, F: Algorithm> Elided<H, F> {
    fn attempt(&self, retries: &mut [u8; 3]) -> Attempt {
        loop {
            // SAFETY: the callers have checked that they are available, and that none is active.
            let Err(cause) = (unsafe { H::begin() }) else {
                if self.fallback.0.is_locked() {
                    // SAFETY: it has just begun.
                    unsafe { H::abort(Abort::Busy) };
                }
                return Attempt::Running;
            };
            self.stripe().aborts[cause as usize].fetch_add(1, Relaxed);
            let kind = RETRIES.iter().position(|&(known, _)| known == cause);
            match kind.map(|kind| &mut retries[kind]) {
                None | Some(0) => return Attempt::TakeTheLock,
                Some(left) => *left -= 1,
            }
            if self.fallback.0.is_locked() {
                return Attempt::Later;
            }
        }
    }

    /// The lock looks free from inside its own elided section, which must not be entered twice.
    #[inline]
    fn refuse_nesting() {
        if H::is_active() {
            // SAFETY: checked above.
            unsafe { H::abort(Abort::Nested) };
        }
    }

    #[inline]
    fn take_the_lock(&self) -> Result<Entered<F::Token>, F::Place> {
        self.fallback.0.arrive().map(Entered::WithTheLock)
    }

    /// Ends with the section entered, or with a place in the lock's line.
    fn retry(
        &self,
        mut retries: [u8; 3],
        waiter: &mut Waiter<'_>,
    ) -> Result<Entered<F::Token>, F::Place> {
        let mut paused = 0;
        while paused < PATIENCE && waiter.check().is_ok() {
            if self.fallback.0.is_locked() {
                waiter.pause(PAUSES_PER_LOOK);
                paused += PAUSES_PER_LOOK;
                continue;
            }
            match self.attempt(&mut retries) {
                Attempt::Running => return Ok(Entered::Speculatively),
                Attempt::Later => {}
                Attempt::TakeTheLock => break,
            }
        }
        self.take_the_lock()
    }

    /// `in_line` waits for the lock itself.
    fn wait_with(
        &self,
        place: Place<F::Place>,
        waiter: &mut Waiter<'_>,
        in_line: impl FnOnce(F::Place, &mut Waiter<'_>) -> Result<F::Token, GaveUp>,
    ) -> Result<Entered<F::Token>, GaveUp> {
        let entered = match place {
            Place::Retrying(retries) => self.retry(retries, waiter),
            Place::InLine(place) => Err(place),
        };
        entered.or_else(|place| in_line(place, waiter).map(Entered::WithTheLock))
    }

    fn stripe(&self) -> &Stripe {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        per_thread!(static NUMBER: OnceCell<usize> = OnceCell::new());
        let number = NUMBER.with(|number| *number.get_or_init(|| THREADS.fetch_add(1, Relaxed)));
        &self.stripes[number % STRIPES]
    }
}

// SAFETY: `F` excludes its other holders. A transaction has the lock word among what it has read, so it
// overlaps no holder, and `H` makes it atomic among the others. No thread enters from inside one.
unsafe impl<H: Transactions, F: Algorithm> Algorithm for Elided<H, F> {
    const KIND: &'static str = "elided";
    const INIT: Self = Self {
        fallback: OwnLine(F::INIT),
        stripes: [const {
            Stripe {
                commits: AtomicU64::new(0),
                aborts: [const { AtomicU64::new(0) }; _],
            }
        }; _],
        transactions: PhantomData,
    };
    type Token = Entered<F::Token>;
    type Place = Place<F::Place>;

    #[inline]
    fn try_lock(&self) -> Option<Self::Token> {
        Self::refuse_nesting();
        self.fallback.0.try_lock().map(Entered::WithTheLock)
    }

    #[inline]
    fn arrive(&self) -> Result<Self::Token, Self::Place> {
        if H::is_available() {
            Self::refuse_nesting();
            let mut retries = RETRIES.map(|(_, retries)| retries);
            match self.attempt(&mut retries) {
                Attempt::Running => return Ok(Entered::Speculatively),
                Attempt::Later => return Err(Place::Retrying(retries)),
                Attempt::TakeTheLock => {}
            }
        }
        self.take_the_lock().map_err(Place::InLine)
    }

    unsafe fn wait(
        &self,
        place: Self::Place,
        waiter: &mut Waiter<'_>,
    ) -> Result<Self::Token, GaveUp> {
        // SAFETY: the place is from the lock's `arrive`, and the caller vouches for the limit.
        self.wait_with(place, waiter, |place, waiter| unsafe {
            self.fallback.0.wait(place, waiter)
        })
    }

    #[inline]
    unsafe fn unlock(&self, token: Self::Token) {
        match token {
            Entered::Speculatively => {
                // SAFETY: the token shows that one is active.
                unsafe { H::commit() };
                self.stripe().commits.fetch_add(1, Relaxed);
            }
            // SAFETY: the caller's promise is the same.
            Entered::WithTheLock(token) => unsafe { self.fallback.0.unlock(token) },
        }
    }

    fn is_locked(&self) -> bool {
        Self::refuse_nesting();
        self.fallback.0.is_locked()
    }

    fn handoff(&self) -> Option<&Handoff> {
        self.fallback.0.handoff()
    }
}

// SAFETY: only `F` gives a wait up.
unsafe impl<H: Transactions, F: Timed> Timed for Elided<H, F> {
    unsafe fn wait_timed(
        &self,
        place: Self::Place,
        waiter: &mut Waiter<'_>,
    ) -> Result<Self::Token, GaveUp> {
        // SAFETY: as in `wait`.
        self.wait_with(place, waiter, |place, waiter| unsafe {
            self.fallback.0.wait_timed(place, waiter)
        })
    }
}

// SAFETY: as above.
unsafe impl<H: Transactions, F: Cancellable> Cancellable for Elided<H, F> {}

impl<H: Transactions, F: Algorithm, T: ?Sized> Lock<Elided<H, F>, T> {
    /// How its transactions have ended so far. All are zero on a CPU without them.
    pub fn elisions(&self) -> Elisions {
        let mut sum = Elisions::default();
        for stripe in &self.algorithm().stripes {
            sum.commits += stripe.commits.load(Relaxed);
            for (sum, aborts) in sum.aborts.iter_mut().zip(&stripe.aborts) {
                *sum += aborts.load(Relaxed);
            }
        }
        sum
    }
}
