//! Passes the waits under way to the trace as a window opens, and takes them back as it closes.

use super::Ledger;
use super::class::{Open, Still, shown_ns};
use crate::model::{LockClass, Wait};
use crate::sources::survey::Mark;

impl Ledger {
    /// The trace takes over the wait of a thread or a task. Returns when it began, and from when on the trace is
    /// to count it: from the start of a standstill, whose holder the trace can blame for all of it.
    ///
    /// `None` if it is not the wait that the last look found. To date it from that look would make up a hold.
    pub fn hand_over(
        &mut self,
        id: LockClass,
        tid: u32,
        mark: Mark,
        now: u64,
    ) -> Option<(u64, u64)> {
        let key = (id, if tid >= Wait::TASKS { 0 } else { tid });
        if !self.open.contains_key(&key) {
            return self.hand_over_idle(tid, mark, now);
        }
        let open = self.open.get_mut(&key).filter(|open| open.is(mark))?;
        let class = self.classes.get_mut(&id)?;
        let lead_ns = now.saturating_sub(self.at);
        let (age_ns, counted_ns) = match open.behind.1.checked_div(open.behind.0) {
            Some(mean_ns) => {
                open.behind = (open.behind.0 - 1, open.behind.1 - mean_ns);
                (mean_ns, 0)
            }
            None => self
                .open
                .remove(&key)
                .map(|open| (open.age_ns, open.counted_ns))?,
        };
        class.waiters = class.waiters.saturating_sub(1);
        let uncounted_ns = age_ns.saturating_sub(counted_ns);
        let still_ns = shown_ns(class.still.length_ns + lead_ns, class.still.lead_ns);
        let standing_ns = still_ns.min(uncounted_ns + lead_ns);
        class.found.brief_ns += uncounted_ns + lead_ns - standing_ns;
        class.is_news = true;
        Some((
            now.saturating_sub(age_ns + lead_ns),
            now.saturating_sub(standing_ns),
        ))
    }

    /// The same for a sleep that the survey has taken for an idle one.
    fn hand_over_idle(&mut self, tid: u32, mark: Mark, now: u64) -> Option<(u64, u64)> {
        let is_idle = |id| self.classes.get(id).is_some_and(|class| !class.is_lock);
        let (&key, _) = (self.open.iter())
            .find(|((id, own), open)| *own == tid && is_idle(id) && open.is(mark))?;
        self.classes.get_mut(&key.0)?.waiters -= 1;
        let since = self
            .at
            .min(now)
            .saturating_sub(self.open.remove(&key)?.age_ns);
        Some((since, since))
    }

    /// The trace could not take a wait that was handed over, since it had just ended.
    pub fn count_refused(&mut self, class: LockClass, waited_ns: u64) {
        self.classes
            .get_mut(&class)
            .into_iter()
            .for_each(|class| class.found.brief_ns += waited_ns);
    }

    /// Call it after the waits have been handed over or back. No look from before counts.
    pub fn handed(&mut self, now: u64) {
        let lead_ns = now.saturating_sub(self.at);
        self.at = self.at.max(now);
        self.opened_at.get_or_insert(now);
        self.needs_look = true;
        for open in self.open.values_mut() {
            open.grow(lead_ns, open.behind.0);
            open.lead_ns += lead_ns;
        }
        for class in self.classes.values_mut() {
            if class.waiters == 0 {
                class.still = Still::default();
            }
        }
    }

    /// The trace has counted more waiting of tasks, of which `woken_ns` came after they had left their queue.
    pub fn note_woken(&mut self, class: LockClass, all_ns: u64, woken_ns: u64, now: u64) {
        self.seen(class, now).woken.note(all_ns, woken_ns);
    }

    /// The trace has stopped, with these waits under way.
    pub fn take_back(&mut self, waits: &[Wait], now: u64) {
        self.handed(now);
        let traced_ns = now.saturating_sub(self.opened_at.take().unwrap_or(now));
        let surveyed: Vec<_> = self.open.keys().copied().collect();
        for wait in waits
            .iter()
            .filter(|wait| !surveyed.contains(&(wait.class, wait.tid)))
        {
            let key = (
                wait.class,
                if wait.tid >= Wait::TASKS { 0 } else { wait.tid },
            );
            let age_ns = now.saturating_sub(wait.since);
            let mut new = Open {
                age_ns,
                counted_ns: wait.counted_ns,
                stands_for: 1,
                lead_ns: 0,
                seen_at: now,
                behind: (0, 0),
                mark: None,
            };
            if let Some(other) = self.open.get(&key) {
                let younger_ns = other.age_ns.min(age_ns);
                new.age_ns = other.age_ns.max(age_ns);
                new.behind = (other.behind.0 + 1, other.behind.1 + younger_ns);
            }
            self.open.insert(key, new);
            let class = self.seen(wait.class, now);
            (class.is_lock, class.waiters) = (true, class.waiters + 1);
            if wait.still_ns > class.still.length_ns {
                (class.still.length_ns, class.still.lead_ns) = (wait.still_ns, 0);
            }
            class.still.waiting_ns += wait.still_ns.min(wait.uncounted_ns());
        }
        for class in self.classes.values_mut() {
            class.windows = class.windows.saturating_add(1);
            class.woken.end_window(traced_ns, now);
        }
    }
}
