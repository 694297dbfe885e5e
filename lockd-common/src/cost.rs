//! What the kernel programs cost, and how they cut that.
//!
//! Time is divided into *slices*. A process that is *sampled* is watched in one slice out of each so
//! many, chosen at random, and a wait that begins there counts that many times.

/// A slice is two to this power nanoseconds, which is 34 ms.
pub const SLICE_BITS: u32 = 25;
/// One run in so many is timed. It is a prime, so that it keeps step with no program.
pub const TIMED_EVERY: u64 = 61;

/// What a uprobe's trap takes of its thread's time. No program can time that.
pub const PROBE_HIT_NS: u64 = 2000;

/// What has been spent on one CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Cost {
    /// The runs of the scheduler's hooks since one was timed.
    pub untimed: u64,
    /// When the run began that is being timed, or zero.
    pub started: u64,
    /// The estimate of all runs.
    pub hooks_ns: u64,
    /// How often a uprobe has fired.
    pub probe_hits: u64,
}

/// Whether a process that is watched in one slice of `one_in`, a power of two, is in this one.
#[inline(always)]
pub const fn is_watched_in(slice: u64, one_in: u64) -> bool {
    let mask = one_in - 1;
    let mixed = (slice | mask).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let random = (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32;
    (random ^ slice) & mask == 0
}

crate::plain_data!(Cost);

#[cfg(test)]
mod tests {
    #[test]
    fn each_round_has_one_slice_and_each_place_its_turn() {
        let mut turns = [0; 8];
        for round in 0..8000 {
            let mut chosen = (0..8).filter(|place| super::is_watched_in(8 * round + place, 8));
            turns[chosen.next().unwrap() as usize] += 1;
            assert_eq!(chosen.next(), None);
        }
        assert!(
            turns.iter().all(|turns| (900..1100).contains(turns)),
            "{turns:?}"
        );
    }
}
