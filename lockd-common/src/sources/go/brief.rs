//! Picks the Go commands that the daemon hears of, among those that ended before it had met them.
//!
//! Their time is saved up, and the one that is picked stands for all of it. Picks by chance would be right only
//! on average, and could pass over most of one burst.

/// A command is picked once so much time is saved up, which is well under what makes a blind spot.
const STEP_NS: u64 = 25_000_000;
/// No more often than this in the long run, and so many in a row.
const EVERY_NS: u64 = 500_000_000;
const BURST: u64 = 12;

/// The commands of one executable.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Brief {
    saved_ns: u64,
    /// Until when the picks so far would have lasted, at their usual pace. Zero before the first.
    paced_until: u64,
}

impl Brief {
    /// One has ended. Returns for how many like it it stands, or zero if it is not picked.
    #[inline(always)]
    pub fn pick(&mut self, life_ns: u64, now: u64) -> u64 {
        self.saved_ns = self.saved_ns.wrapping_add(life_ns);
        let is_due = (self.saved_ns >= STEP_NS) | (self.paced_until == 0);
        if !is_due || self.paced_until > now + (BURST - 1) * EVERY_NS {
            return 0;
        }
        self.paced_until = self.paced_until.max(now) + EVERY_NS;
        let weight = self.saved_ns / (life_ns | 1);
        self.saved_ns %= life_ns | 1;
        weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIFE_NS: u64 = 4_000_001;

    /// Of so many commands in a row: how many are picked, and for how many they stand.
    fn in_a_row(commands: u64) -> (usize, u64) {
        let mut brief = Brief::default();
        let weights = (1..=commands).map(|number| brief.pick(LIFE_NS, number * LIFE_NS));
        let picked = weights.filter(|&weight| weight != 0);
        picked.fold((0, 0), |(count, sum), weight| (count + 1, sum + weight))
    }

    #[test]
    fn the_first_is_picked_a_burst_is_nearly_whole_and_a_loop_costs_two_picks_a_second() {
        assert_eq!(in_a_row(1), (1, 1));
        assert_eq!(in_a_row(40), (6, 36));
        let (picked, commands) = in_a_row(25_000);
        assert!((200..=212).contains(&picked), "{picked}");
        assert!((24_870..=25_000).contains(&commands), "{commands}");
    }
}
