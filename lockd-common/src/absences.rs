//! The latest times that a thread was off its CPU. Most locks show their holder only as it lets go, and
//! these then say what happened to it during the hold.

use crate::shares::{WHOLE, part, share};

/// How many short absences are remembered, and how many long ones.
pub const KEPT: usize = 4;
/// A run of short absences cannot push out one of this length.
const LONG_NS: u64 = 1_000_000;

/// A stretch of time that a thread spent off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Absence {
    /// Its start.
    pub from: u64,
    /// Its end.
    pub until: u64,
    /// A [`Cause`](crate::scheduling::Cause).
    pub cause: u64,
    /// The [`Awaited::address`](crate::thread::Awaited::address) of what the thread waited for, or zero.
    pub awaited: u64,
}

/// See the module.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Absences {
    /// How many short ones there have been, and how many long ones.
    counts: [u64; 2],
    /// The short ones and then the long ones, each at its number modulo [`KEPT`].
    pub latest: [Absence; 2 * KEPT],
}

/// A stretch of time, as far as the absences in it are known. Where a thread has had more than are
/// remembered, the latest stand for all.
#[derive(Clone, Copy)]
pub struct Stretch {
    /// Since when all short ones are known, and all long ones.
    known_from: [u64; 2],
    /// The time since the first of those that no long one has taken, and all the time since the second.
    known_ns: [u64; 2],
    /// The share of the stretch that the long ones leave.
    rest: u64,
}

impl Absences {
    /// Adds one, in place of the oldest of its sort.
    #[inline(always)]
    pub fn note(&mut self, absence: Absence) {
        let sort = usize::from(absence.until.wrapping_sub(absence.from) >= LONG_NS);
        let count = &mut self.counts[sort];
        self.latest[sort * KEPT + *count as usize % KEPT] = absence;
        *count += 1;
    }

    /// When the thread last came back from a sleep on the lock at `address`, or zero.
    #[inline(always)]
    pub fn end_of_wait_for(&self, address: u64) -> u64 {
        let end = |absence: &Absence| absence.until * is_zero(absence.awaited ^ address);
        self.latest.iter().map(end).fold(0, later)
    }

    /// `until` is no earlier than the end of the last absence.
    #[inline(always)]
    pub fn stretch(&self, from: u64, until: u64) -> Stretch {
        let known_from = [0, 1].map(|sort| {
            later(
                from,
                self.latest[sort * KEPT + self.counts[sort] as usize % KEPT].from,
            )
        });
        let long_ns = known_from.map(|from| {
            (self.latest[KEPT..].iter()).fold(0, |sum, absence| sum + overlap(absence, from))
        });
        let [short_span, long_span] = known_from.map(|from| later(until, from) - from);
        Stretch {
            known_from,
            known_ns: [later(short_span, long_ns[0]) - long_ns[0], long_span],
            rest: WHOLE.saturating_sub(share(long_ns[1], long_span)),
        }
    }
}

impl Stretch {
    /// The share of it that the absence at this index of [`Absences::latest`] stands for.
    #[inline(always)]
    pub fn share_of(&self, index: usize, absence: &Absence) -> u64 {
        if index < KEPT {
            part(
                self.rest,
                share(overlap(absence, self.known_from[0]), self.known_ns[0]),
            )
        } else {
            share(overlap(absence, self.known_from[1]), self.known_ns[1])
        }
    }
}

#[inline(always)]
fn overlap(absence: &Absence, from: u64) -> u64 {
    let start = later(absence.from, from);
    later(absence.until, start) - start
}

/// The greater of two times. This and the next have no branch for the verifier to follow.
#[inline(always)]
fn later(first: u64, second: u64) -> u64 {
    let difference = second.wrapping_sub(first);
    let is_earlier = core::hint::black_box(difference as i64 >> 63) as u64;
    second.wrapping_sub(difference & is_earlier)
}

#[inline(always)]
fn is_zero(word: u64) -> u64 {
    1 ^ (core::hint::black_box(word.wrapping_neg()) | word) >> 63
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In percent, by cause. The times are in units of 100 µs.
    fn percentages(
        absences: impl IntoIterator<Item = (u64, u64, u64)>,
        from: u64,
        until: u64,
    ) -> [u64; 2] {
        const UNIT: u64 = 100_000;
        let mut all = Absences::default();
        for (from, until, cause) in absences {
            all.note(Absence {
                from: from * UNIT,
                until: until * UNIT,
                cause,
                awaited: 0,
            });
        }
        let (stretch, mut shares) = (all.stretch(from * UNIT, until * UNIT), [0; 2]);
        for (index, absence) in all.latest.iter().enumerate() {
            shares[absence.cause as usize] += stretch.share_of(index, absence);
        }
        shares.map(|share| (100 * share + WHOLE / 2) / WHOLE)
    }

    #[test]
    fn an_absence_counts_as_far_as_it_is_inside() {
        assert_eq!(
            percentages([(10, 20, 0), (50, 150, 1), (160, 165, 0)], 100, 200),
            [5, 50]
        );
    }

    #[test]
    fn the_latest_stand_for_those_that_are_forgotten() {
        assert_eq!(
            percentages((0..50).map(|turn| (4 * turn, 4 * turn + 1, 1)), 0, 200),
            [0, 25]
        );
    }

    #[test]
    fn short_absences_do_not_push_out_a_long_one() {
        let short = (80..100).map(|turn| (2 * turn, 2 * turn + 1, 0));
        assert_eq!(
            percentages([(0, 160, 1)].into_iter().chain(short), 0, 200),
            [10, 80]
        );
    }

    #[test]
    fn a_wait_is_found_by_its_lock() {
        let mut all = Absences::default();
        for (until, awaited) in [(5, 8), (7, 8), (9, 16)] {
            all.note(Absence {
                from: until - 1,
                until,
                cause: 0,
                awaited,
            });
        }
        assert_eq!(
            [8, 16, 24].map(|address| all.end_of_wait_for(address)),
            [7, 9, 0]
        );
    }
}
