use lockd_common::scheduling::Cause;
use lockd_common::survey::Activity;

use super::*;
use crate::model::{LockId, Wait};
use crate::sources::survey::explain::{Awaited, Mark, Retries};

const SOURCE: SourceId = SourceId(2);
const LOCK: LockClass = LockClass {
    source: SOURCE,
    key: 7,
};
const MARK: Mark = Mark::Thread(9, Retries::Never);
const SLOT_NS: u64 = SECOND / 20;

/// A ledger that is looked at every [`SLOT_NS`].
#[derive(Default)]
struct Watched {
    ledger: Ledger,
    moves: Moves,
    now: u64,
}

impl Watched {
    /// Each of `waits` is a thread, or zero for a queue, its waiters, and whether its wait goes on.
    fn look(&mut self, waits: &[(u32, u64, bool)], holder: Option<Activity>) {
        self.look_after(SLOT_NS, waits, holder);
    }

    /// Returns the standstill that it tells of.
    fn look_after(
        &mut self,
        slot_ns: u64,
        waits: &[(u32, u64, bool)],
        holder: Option<Activity>,
    ) -> u64 {
        let seen = |&(tid, waiters, goes_on)| Seen {
            awaited: Awaited::lock(SOURCE, LOCK.key),
            tid,
            waiters,
            goes_on,
            mark: if tid == 0 { Mark::Queue(1) } else { MARK },
            asleep_ns: slot_ns,
            switches: u64::from(!goes_on),
            off_since: 0,
            counted_by: SourceId::NONE,
        };
        let look = Look {
            previous_at: self.now,
            at: self.now + slot_ns,
            slot_ns,
            waits: waits.iter().map(seen).collect(),
            holders: Vec::from_iter(holder.map(|holder| (LOCK, Some(holder)))),
            ..Look::default()
        };
        self.now = look.at;
        let sighted = self.ledger.add(&look, &mut self.moves);
        sighted.first().map_or(0, |sighted| sighted.still_ns)
    }

    /// One wait of each of two threads.
    fn stand_still(&mut self, looks: u64, holder: Option<Activity>) {
        for look in 0..looks {
            self.look(&[(1, 1, look > 0), (2, 1, look > 0)], holder);
        }
    }

    fn found(&mut self) -> Surveyed {
        let mut found = self.ledger.drain(|_| Some(true), self.now);
        found.pop().map(|(_, found)| found).unwrap_or_default()
    }

    fn under_way_ns(&self) -> u64 {
        let sleepers = self.ledger.sleepers(SOURCE, 0);
        (sleepers.map(|sleeper| self.now - sleeper.since - sleeper.counted_ns + sleeper.behind.1))
            .sum()
    }
}

#[test]
fn a_sighting_stands_for_its_slot_and_an_empty_look_for_nothing() {
    let mut watched = Watched::default();
    for _ in 0..10 {
        watched.look(&[(1, 1, false)], None);
    }
    for _ in 0..30 {
        watched.look(&[], None);
    }
    let found = watched.found();
    assert_eq!((found.brief_ns, found.long.contentions), (10 * SLOT_NS, 0));
    assert_eq!((found.standstills.count, watched.under_way_ns()), (0, 0));
    watched.look(&[], None);
    assert_eq!(watched.found().ended_ns(), 0);
}

#[test]
fn a_long_wait_is_under_way_and_then_counts_once_with_its_hold() {
    let mut watched = Watched::default();
    watched.stand_still(20, Some(Activity::Runnable));
    assert_eq!(watched.under_way_ns(), 2 * SECOND);
    assert_eq!(watched.found().ended_ns(), 0);
    watched.look(&[], None);
    let found = watched.found();
    assert_eq!((found.long.contentions, found.ended_ns()), (2, 2 * SECOND));
    let holds = found.standstills;
    assert_eq!((holds.count, holds.long_ns), (1, SECOND));
    let preempted = found.holders.waiting_caused_ns[Cause::Preempted as usize];
    assert_eq!((preempted, watched.under_way_ns()), (2 * SECOND, 0));
}

#[test]
fn a_lock_that_changes_hands_does_not_stand_still_however_long_one_thread_waits() {
    let mut watched = Watched::default();
    for look in 0..20 {
        watched.look(&[(1, 1, look > 0), (2, 1, false)], None);
    }
    watched.look(&[], None);
    let found = watched.found();
    assert_eq!((found.ended_ns(), found.standstills.count), (2 * SECOND, 0));
}

#[test]
fn a_brief_wait_is_no_long_one_because_the_look_that_found_it_was_late() {
    const SOON_NS: u64 = SECOND / 1000;
    let mut watched = Watched::default();
    for _ in 0..5 {
        assert_eq!(watched.look_after(SECOND / 2, &[(1, 1, false)], None), 0);
    }
    let still_ns = watched.look_after(SOON_NS, &[(1, 1, true)], None);
    assert_eq!(still_ns, 2 * SOON_NS);
    watched.look(&[], None);
    let found = watched.found();
    assert_eq!(found.ended_ns(), 5 * SECOND / 2 + SOON_NS);
    assert_eq!((found.standstills.count, found.long.contentions), (0, 0));
}

#[test]
fn a_queue_counts_each_of_its_tasks() {
    let mut watched = Watched::default();
    watched.look(&[(0, 100, false)], None);
    watched.look(&[(0, 300, true)], None);
    assert_eq!(watched.ledger.class(LOCK).unwrap().waiters, 300);
    assert_eq!(watched.under_way_ns(), 400 * SLOT_NS);
    watched.look(&[], None);
    assert_eq!(watched.found().ended_ns(), 400 * SLOT_NS);
}

#[test]
fn a_wait_that_passes_through_a_window_is_counted_once() {
    let mut watched = Watched::default();
    watched.stand_still(10, None);
    let (start, opened_at) = (0, watched.now);
    for tid in [1, 2] {
        let handed = watched.ledger.hand_over(LOCK, tid, MARK, opened_at);
        assert_eq!(handed, Some((start, start)));
    }
    watched.ledger.handed(opened_at);
    assert_eq!((watched.found().ended_ns(), watched.under_way_ns()), (0, 0));

    // The first ends in the window, where the trace counts it.
    watched.now += SECOND;
    let wait = Wait {
        tid: 2,
        class: LOCK,
        lock: LockId::Listed(7),
        since: start,
        age_ns: watched.now,
        still_ns: 0,
        counted_ns: 0,
        is_lower_bound: false,
        behind: (0, 0),
    };
    watched.ledger.take_back(&[wait], watched.now);
    watched.look(&[(2, 1, true)], None);
    let whole_ns = watched.now;
    watched.look(&[], None);
    let found = watched.found();
    assert_eq!((found.long.contentions, found.ended_ns()), (1, whole_ns));
}

#[test]
fn a_later_wait_for_the_same_lock_is_not_dated_from_the_last_look() {
    let later = [
        (1, 1, Mark::Thread(10, Retries::Never)),
        (1, 1, Mark::Thread(11, Retries::Seldom)),
        (0, 100, Mark::Queue(2)),
    ];
    for (tid, waiters, mark) in later {
        let mut watched = Watched::default();
        watched.look(&[(tid, waiters, false)], None);
        let waiter = if tid == 0 { Wait::TASKS } else { tid };
        watched.now += SECOND;
        let handed = watched.ledger.hand_over(LOCK, waiter, mark, watched.now);
        assert_eq!(handed, None, "{mark:?}");
        watched.ledger.handed(watched.now);
        watched.look(&[], None);
        let found = watched.found();
        assert_eq!(found.brief_ns, waiters * (SLOT_NS + SECOND));
        assert_eq!((found.standstills.count, found.long.contentions), (0, 0));
    }
}

#[test]
fn one_sighting_is_no_hold_for_the_trace_to_blame() {
    const SOON_NS: u64 = SECOND / 1000;
    let mut watched = Watched::default();
    watched.look_after(SECOND / 2, &[(1, 1, false)], None);
    let now = watched.now + SOON_NS;
    let (_, from) = watched.ledger.hand_over(LOCK, 1, MARK, now).unwrap();
    assert_eq!(now - from, 2 * SOON_NS);
    assert_eq!(watched.found().ended_ns(), SECOND / 2 - SOON_NS);
}
