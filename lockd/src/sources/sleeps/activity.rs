//! What the last reading showed of a lock, by the trace and by the survey.

use lockd_common::scheduling::STANDSTILL_NS;
use lockd_common::sleeps::SleepCounts;
use lockd_common::thread::ThreadKey;

use super::round::Sleeper;
use crate::model::clock::{self, SECOND};
use crate::model::{Fact, LockClass, LockId, Wait};
use crate::sources::context::Context;

/// A lock that has been quiet for this long is forgotten: its address may soon be another's.
const QUIET_NS: u64 = 5 * SECOND;

#[derive(Default)]
pub struct Activity {
    /// Its sleeps and its holds. A process may hold a shared lock, and never wait for it.
    uses: u64,
    active_at: u64,
    released_at: u64,
    /// As in its counts, and whether the last reading found more of the first.
    wait_ns: u64,
    woken_ns: u64,
    has_grown: bool,
    /// `None` before the first reading.
    lock: Option<LockId>,
}

impl Activity {
    /// `address` is where the image has the lock.
    pub fn note(&mut self, cx: &mut Context, class: LockClass, address: u64, counts: &SleepCounts) {
        let growth = |known: &mut u64, new: u64| new.saturating_sub(std::mem::replace(known, new));
        let wait_ns = growth(&mut self.wait_ns, counts.wait_ns);
        let woken_ns = growth(&mut self.woken_ns, counts.woken_ns);
        self.has_grown = wait_ns != 0;
        if woken_ns != 0 && cx.target.is_surveyed {
            cx.target
                .ledger
                .note_woken(class, wait_ns, woken_ns, clock::now());
        }
        let (queue, surveyed) = (cx.bpf.maps.queue(counts), cx.target.ledger.class(class));
        let uses = counts.begun.wrapping_add(counts.holds.count);
        if std::mem::replace(&mut self.uses, uses) != uses
            || counts.queue.waiters.away | queue.waiters.away != 0
            || surveyed.is_some()
            || self.lock.is_none()
        {
            self.active_at = clock::now();
        }

        self.released_at = queue
            .hold
            .released_at
            .max(surveyed.map_or(0, |class| class.moved_at));
        self.lock = Some(LockId::of(cx.image(), address, counts.shared));
    }

    pub fn is_quiet(&self) -> bool {
        clock::now() - self.active_at > QUIET_NS
    }

    /// A long sleep that has ended since it was listed, by a release or by a timeout, is in the counts that were
    /// read. So its thread is looked up again. `None` if its wait is over.
    pub fn as_of_counts(&self, cx: &Context, sleeper: Sleeper) -> Option<Sleeper> {
        let is_long = sleeper.since + STANDSTILL_NS < clock::now();
        if !(self.has_grown && is_long && sleeper.until.is_none()) {
            return Some(sleeper);
        }
        let (pid, tid) = (cx.pid(), sleeper.tid);
        let wait = cx.bpf.maps.threads.get(ThreadKey { pid, tid })?.wait;
        (wait.is_queued() && wait.since == sleeper.since).then(|| Sleeper::traced(tid, &wait))
    }

    pub fn wait(&self, class: LockClass, sleeper: Sleeper) -> Option<Wait> {
        let Sleeper {
            tid,
            since,
            counted_ns,
            behind,
            ..
        } = sleeper;
        let now = sleeper.until.unwrap_or_else(clock::now);
        Some(Wait {
            tid,
            class,
            lock: self.lock?,
            since,
            age_ns: now.saturating_sub(since),
            still_ns: now.saturating_sub(since.max(self.released_at)),
            counted_ns,
            is_lower_bound: false,
            behind,
        })
    }

    /// The image has ended.
    pub fn say_if_abandoned(&self, cx: &mut Context, class: LockClass, counts: &SleepCounts) {
        let still_ns = counts.abandoned_ns.max(
            cx.target
                .ledger
                .class(class)
                .map_or(0, |class| class.abandoned_ns),
        );
        if let Some(lock) = self.lock.filter(|_| still_ns != 0) {
            cx.say(Fact::Abandoned(Wait {
                tid: 0,
                class,
                lock,
                since: 0,
                age_ns: still_ns,
                still_ns,
                counted_ns: still_ns,
                is_lower_bound: false,
                behind: (0, 0),
            }));
        }
    }
}
