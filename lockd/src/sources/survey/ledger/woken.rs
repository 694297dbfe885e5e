//! A task that has been woken and has no CPU yet is in no queue, so the survey cannot see it wait. A window measures
//! how much waiting that is, beside the waiting in the queue.

use crate::model::clock::SECOND;

/// The waiting is compared with the window's over about so long.
const SAVED_NS: u64 = SECOND;

/// That of one lock.
#[derive(Default)]
pub(super) struct Woken {
    /// The waiting that this window has found: in the queue, and after it.
    traced_ns: (u64, u64),
    /// In the last window: the second against the first, and how many tasks both were on average.
    ratio: f64,
    tasks: f64,
    /// So many tasks would have waited until then, for all that has been counted since.
    counted_until: u64,
}

impl Woken {
    pub(super) fn note(&mut self, all_ns: u64, woken_ns: u64) {
        self.traced_ns.0 += all_ns.saturating_sub(woken_ns);
        self.traced_ns.1 += woken_ns;
    }

    pub(super) fn end_window(&mut self, length_ns: u64, now: u64) {
        let (queued_ns, woken_ns) = std::mem::take(&mut self.traced_ns);
        self.ratio = woken_ns as f64 / queued_ns.max(1) as f64;
        self.tasks = (queued_ns + woken_ns) as f64 / length_ns.max(1) as f64;
        self.counted_until = now;
    }

    /// What to add to waiting in a queue that moves. The probes slow a wake-up, so the ratio may be too high, and the
    /// sum is held to the waiting that the window had.
    pub(super) fn beside(&mut self, queued_ns: u64, now: u64) -> u64 {
        if self.ratio == 0.0 {
            return 0;
        }
        let (since, queued_ns) = (
            self.counted_until.max(now.saturating_sub(SAVED_NS)),
            queued_ns as f64,
        );
        let room_ns = self.tasks * now.saturating_sub(since) as f64 - queued_ns;
        let woken_ns = (self.ratio * queued_ns).min(room_ns).max(0.0);
        self.counted_until =
            (since + ((queued_ns + woken_ns) / self.tasks) as u64).min(now + SAVED_NS);
        woken_ns as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds that are added in ten, after a window that had 2 tasks in the queue and 3 woken.
    fn added(queued: impl Fn(u64) -> u64) -> f64 {
        let mut woken = Woken::default();
        woken.note(5 * SECOND, 3 * SECOND);
        woken.end_window(SECOND, SECOND);
        let slot_ns = SECOND / 20;
        let looks =
            (1..=200).map(|look| woken.beside(queued(look) * slot_ns, SECOND + look * slot_ns));
        (looks.sum::<u64>() as f64 / 1e9).round()
    }

    #[test]
    fn it_follows_the_queue_up_to_the_waiting_of_the_window() {
        assert_eq!(added(|look| 8 * u64::from(look % 4 == 0)), 30.0);
        assert_eq!(added(|_| 1), 15.0);
        assert_eq!(added(|_| 0), 0.0);
        assert_eq!(added(|_| 4), 10.0);
        assert_eq!(added(|_| 100), 0.0);
    }
}
