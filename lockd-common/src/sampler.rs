//! Picks the events that deserve a stack, once their length is known.
//!
//! An event is taken with a chance of `length / T`, and then stands for `T`. A longer one is always
//! taken, and stands for itself. So the sum is unbiased whatever `T` is. `T` doubles as events are taken
//! and halves as time passes, which bounds their rate.
//!
//! One `T` for all would be set by the many idle sleeps, and lose a holder's rare one. So there is a
//! sampler for each [`group`] of like events.

/// How many samplers there are for one sort of event and one range of lengths. Places that share one share its rate.
const PLACES: u32 = 1 << 10;
/// How many there are in all.
pub const GROUPS: u32 = 4 * FIRST_T_NS.len() as u32 * PLACES;
/// Within a group, lengths are up to 16 times the first `T`, which is one of these.
const FIRST_T_NS: [u64; 5] = [4_000, 64_000, 1_000_000, 16_000_000, 256_000_000];
const HALVES_IN_NS: u64 = 250_000_000;

/// Each has a rate of its own. A sampler that two shared would keep both to the lower.
#[derive(Clone, Copy)]
pub enum Sort {
    /// An absence, by its place.
    AtPlace,
    /// An absence, by the file whose code it is in.
    InFile,
    /// The same, of a thread that has only waited.
    WaitInFile,
    /// Any event but an absence.
    Other,
}

/// How often `T` has doubled.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sampler {
    halved_at: u64,
    /// In steps of [`Self::DOUBLED`].
    level: u64,
}

/// One if the length has reached the bound. It goes by the sign of a difference, so that the verifier has no branch to follow.
#[inline(always)]
fn reached(length_ns: u64, bound: u64) -> u64 {
    (bound - 1).wrapping_sub(length_ns) >> 63
}

#[inline(always)]
fn first_t(length_ns: u64) -> u64 {
    (FIRST_T_NS.windows(2)).fold(FIRST_T_NS[0], |t, pair| {
        t + reached(length_ns, pair[1]) * (pair[1] - pair[0])
    })
}

/// The index of the sampler for events of about this length at `place`, which is any word.
#[inline(always)]
pub fn group(sort: Sort, place: u64, length_ns: u64) -> u32 {
    let range: u64 = FIRST_T_NS[1..]
        .iter()
        .map(|&bound| reached(length_ns, bound))
        .sum();
    let mixed = place.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - PLACES.ilog2());
    (sort as u32 * FIRST_T_NS.len() as u32 + range as u32) * PLACES + mixed as u32
}

/// The time that an event stands for which two samplers have been offered, with the same `random`. The one with
/// the smaller `T` decides.
#[inline(always)]
pub fn either(weights: [u64; 2]) -> u64 {
    let [first, second] = weights.map(|weight| weight.wrapping_sub(1));
    first.min(second).wrapping_add(1)
}

impl Sampler {
    const DOUBLED: u64 = 1 << 12;

    /// Zero to skip an event, or else the time that it stands for. About `rate` a second are taken, in
    /// the long run. `random` gives 32 bits.
    #[inline(always)]
    pub fn pick(&mut self, length_ns: u64, rate: u64, now: u64, random: u32) -> u64 {
        let halvings = now.saturating_sub(self.halved_at) / HALVES_IN_NS;
        if halvings != 0 {
            self.halved_at = now;
            self.level = self.level.saturating_sub(halvings * Self::DOUBLED);
        }
        let t = first_t(length_ns) << (self.level / Self::DOUBLED).min(19);
        if ((t >> 5) * u64::from(random >> 11)) >> 16 >= length_ns {
            return 0;
        }
        // A CPU that loses this race only lets one more event through.
        self.level += (Self::DOUBLED * (1_000_000_000 / HALVES_IN_NS))
            .checked_div(rate)
            .unwrap_or(0);
        length_ns.max(t)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of the events, one each 100 µs for 100 s, are taken, and for what share of their time they stand.
    fn sample(length: impl Fn(u64) -> u64) -> (u64, f64) {
        let mut samplers = [Sampler::default(); GROUPS as usize];
        let (mut random, mut taken, mut weights, mut truth) = (1u64, 0, 0, 0);
        for index in 0..1_000_000 {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let length = length(index);
            let sampler = &mut samplers[group(Sort::Other, 0, length) as usize];
            let weight = sampler.pick(length, 64, index * 100_000, (random >> 32) as u32);
            (taken, weights, truth) = (
                taken + u64::from(weight != 0),
                weights + weight,
                truth + length,
            );
        }
        (taken, weights as f64 / truth as f64)
    }

    #[test]
    fn the_rate_is_bounded_and_the_sum_is_unbiased() {
        for base in [500, 70_000, 300_000_000] {
            let (taken, share) = sample(|index| base * (1 + index % 7));
            assert!((6_000..7_000).contains(&taken), "{base}: {taken}");
            assert!((share - 1.0).abs() < 0.05, "{base}: {share}");
        }
    }

    #[test]
    fn events_of_other_sorts_or_lengths_never_share_a_sampler() {
        let mut owners = [None; GROUPS as usize];
        for sort in [Sort::AtPlace, Sort::InFile, Sort::WaitInFile, Sort::Other] {
            for (length, place) in FIRST_T_NS
                .into_iter()
                .flat_map(|t| (0..5_000).map(move |place| (t, place)))
            {
                let (index, owner) = (group(sort, place, length), (sort as u32, length));
                assert_eq!(*owners[index as usize].get_or_insert(owner), owner);
            }
        }
    }

    #[test]
    fn two_samplers_together_are_unbiased() {
        let (mut samplers, mut random, mut weights) = ([Sampler::default(); 2], 1u64, 0);
        for index in 0..1_000_000 {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let mut pick = |which: usize, rate| {
                samplers[which].pick(70_000, rate, index * 100_000, (random >> 32) as u32)
            };
            weights += either([pick(0, 64), pick(1, 96)]);
        }
        assert!((weights as f64 / 70e9 - 1.0).abs() < 0.05, "{weights}");
    }

    #[test]
    fn a_rare_long_event_among_many_short_ones_is_always_taken() {
        let mut samplers = [Sampler::default(); GROUPS as usize];
        for index in 0..100_000 {
            let length = if index % 10_000 == 9_999 {
                20_000_000
            } else {
                9_000_000
            };
            let weight = samplers[group(Sort::Other, 0, length) as usize].pick(
                length,
                32,
                index * 100_000,
                u32::MAX,
            );
            assert!(length < 20_000_000 || weight == length);
        }
    }
}
