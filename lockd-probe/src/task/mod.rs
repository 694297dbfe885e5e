//! Records a lock that asynchronous tasks take. A wait or a hold may end on another thread than the
//! one that began it, and counts on the thread where it ends.

mod queue;
mod report;

use std::panic::Location;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use lockd_common::arena::{OF_TASKS, mark};
use lockd_common::buckets::bucket_of;
pub use lockd_common::sources::instrumented::tasks::Activity;
use lockd_common::sources::instrumented::tasks::Waiting;

use self::queue::Queue;
use self::report::Stretch;
use crate::arena::{Arena, add};
use crate::attempt::counters_of;
use crate::local::{self, Counters, Sample};
use crate::{Class, Kind, Tag, sample};

/// Where a task asks for a lock.
pub type Site = &'static Location<'static>;

/// The part of such a lock that carries its name, and knows who waits.
#[derive(Debug)]
pub struct TaskTag {
    tag: Tag,
    /// Null until the first wait.
    queue: AtomicPtr<Queue>,
    /// The [`Site`] of the latest holder, or null from any release on.
    holder: AtomicPtr<Location<'static>>,
}

impl TaskTag {
    /// For a lock with the name in `tag`.
    pub const fn new(tag: Tag) -> Self {
        Self {
            tag,
            queue: AtomicPtr::new(ptr::null_mut()),
            holder: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Whether the lock had a holder or a waiter a moment ago. Of several holders it knows the latest.
    pub fn seems_busy(&self) -> bool {
        !self.holder.load(Relaxed).is_null() || self.waiting().tasks() != 0
    }

    /// A task has taken the lock without a wait.
    #[inline]
    pub fn acquired(&self, kind: Kind, site: Site) -> TaskHold<'_> {
        self.hold(self.tag.class(kind, OF_TASKS), site, None)
    }

    /// A task begins to wait.
    pub fn wait(&self, kind: Kind, site: Site) -> TaskWait<'_> {
        let class = self.tag.class(kind, OF_TASKS);
        let queue = self.queue().or_else(|| self.make_queue());
        let started = local::now();
        if let Some(queue) = queue {
            // SAFETY: it is null or a `Site`.
            let holder = unsafe { self.holder.load(Relaxed).as_ref() };
            queue::join(queue, self.mark(class), started, site, holder);
        }
        report::HOLDS.announce(self.mark(class), site, started);
        TaskWait {
            tag: self,
            queue,
            class,
            site,
            started,
        }
    }

    #[inline]
    fn hold(&self, class: Class, site: Site, now: Option<u64>) -> TaskHold<'_> {
        self.holder.store(ptr::from_ref(site).cast_mut(), Relaxed);
        let sample = counters(class).and_then(|counters| {
            let is_due = add(&counters.acquisitions, 1) == counters.next_sample.load(Relaxed);
            is_due.then(|| sample::start(counters))
        });
        let waiting = self.waiting();
        let started = now.unwrap_or_else(|| time_for(waiting));
        TaskHold {
            tag: self,
            class,
            site,
            started,
            waited_before: waiting.total(started),
            sample,
        }
    }

    #[inline]
    fn queue(&self) -> Option<&'static Queue> {
        // SAFETY: it is null or in the arena. Acquire: pairs with `make_queue`.
        unsafe { self.queue.load(Acquire).as_ref() }
    }

    #[cold]
    fn make_queue(&self) -> Option<&'static Queue> {
        let new = queue::take()?;
        let mine = ptr::from_ref(new).cast_mut();
        if (self
            .queue
            .compare_exchange(ptr::null_mut(), mine, AcqRel, Acquire))
        .is_err()
        {
            queue::give_back(new);
        }
        self.queue()
    }

    #[inline]
    fn waiting(&self) -> Waiting {
        Waiting(self.queue().map_or(0, |queue| queue.waiting.load(Relaxed)))
    }

    fn mark(&self, class: Class) -> u64 {
        mark(self.tag.address() as u64, class.0)
    }
}

impl Drop for TaskTag {
    fn drop(&mut self) {
        if let Some(queue) = self.queue() {
            queue::give_back(queue);
        }
    }
}

/// The clock is read only while a task waits.
#[inline]
fn time_for(waiting: Waiting) -> u64 {
    if waiting.tasks() == 0 {
        0
    } else {
        local::now()
    }
}

#[inline]
fn counters(class: Class) -> Option<&'static Counters> {
    let counters = counters_of(class);
    if counters.is_none()
        && let Some(arena) = Arena::existing()
    {
        arena.header().dropped_unrecorded.fetch_add(1, Relaxed);
    }
    counters
}

/// A task is waiting. Dropping this counts as a timeout.
#[must_use]
#[derive(Debug)]
pub struct TaskWait<'a> {
    tag: &'a TaskTag,
    queue: Option<&'static Queue>,
    class: Class,
    site: Site,
    started: u64,
}

impl<'a> TaskWait<'a> {
    /// The task has the lock.
    pub fn acquired(self) -> TaskHold<'a> {
        let this = std::mem::ManuallyDrop::new(self);
        let now = this.end(|counters| _ = add(&counters.contentions, 1));
        if let Some(queue) = this.queue {
            queue::moved(queue, now, this.site);
        }
        this.tag.hold(this.class, this.site, Some(now))
    }

    /// The wait ended in an error, which is neither an acquisition nor a timeout.
    pub fn fail(self) {
        std::mem::ManuallyDrop::new(self).end(|_| ());
    }

    fn end(&self, count: impl FnOnce(&Counters)) -> u64 {
        let now = local::now().max(self.started);
        let length = now - self.started;
        if let Some(queue) = self.queue {
            queue.waiting.fetch_sub(Waiting::step(now), Relaxed);
        }
        if let Some(counters) = counters(self.class) {
            add(&counters.wait_ns, length);
            add(&counters.waits[bucket_of(length)], 1);
            count(counters);
        }
        let stretch = Stretch {
            mark: self.tag.mark(self.class),
            site: self.site,
            from: self.started,
            until: now,
            waiting_ns: length,
        };
        report::WAITS.offer(&stretch, || Activity::Waited);
        now
    }
}

impl Drop for TaskWait<'_> {
    fn drop(&mut self) {
        self.end(|counters| _ = add(&counters.timeouts, 1));
    }
}

/// A task holds the lock. Dropping this leaves the hold out of the hold times and the blame.
#[must_use]
#[derive(Clone, Copy, Debug)]
pub struct TaskHold<'a> {
    tag: &'a TaskTag,
    class: Class,
    site: Site,
    /// Zero if no task waited then.
    started: u64,
    waited_before: u64,
    sample: Option<Sample>,
}

impl<'a> TaskHold<'a> {
    /// Ends the hold, and calls `unlock`. `activity` says what the holder did, if that is of use.
    #[inline]
    pub fn release<T>(self, activity: impl FnOnce() -> Activity, unlock: impl FnOnce() -> T) -> T {
        if let Some(sample) = self.sample
            && let Some(counters) = counters_of(self.class)
        {
            sample::end(Sample { counters, ..sample });
        }
        self.tag.holder.store(ptr::null_mut(), Relaxed);
        let contended = self
            .tag
            .queue()
            .and_then(|queue| self.contended_part(queue));
        let result = unlock();
        if let Some(stretch) = contended {
            report::HOLDS.offer(&stretch, activity);
        }
        result
    }

    /// For a hold that is divided in two. The new part is blamed like this one, and is not timed.
    pub fn split(&self) -> Self {
        Self {
            sample: None,
            ..*self
        }
    }

    /// The lock's.
    pub fn tag(&self) -> &'a TaskTag {
        self.tag
    }

    #[inline]
    fn contended_part(&self, queue: &Queue) -> Option<Stretch> {
        let waiting = Waiting(queue.waiting.load(Relaxed));
        if waiting.tasks() == 0 && waiting.total(0) == self.waited_before {
            return None;
        }
        let until = local::now();
        let from = match self.started {
            0 => queue.since.load(Relaxed),
            started => started,
        };
        Some(Stretch {
            mark: self.tag.mark(self.class),
            site: self.site,
            from: from.min(until),
            until,
            waiting_ns: Waiting::between(self.waited_before, waiting.total(until)),
        })
    }
}
