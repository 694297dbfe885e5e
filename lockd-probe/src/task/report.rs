//! Picks the waits and holds of tasks that lockd is told of, and so gets a stack for.
//!
//! The chance of each follows its length, so a rare long one is not lost among quick ones. It depends
//! on the past alone, so sums are unbiased.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lockd_common::process::Contended;
use lockd_common::sources::instrumented::tasks::{Activity, FILE_BYTES, REPORT, Report};

use super::Site;
use crate::arena::Arena;
use crate::{local, sites, tag};

pub static HOLDS: Sampler = Sampler::new(4_000_000);
pub static WAITS: Sampler = Sampler::new(20_000_000);

/// One this long is sure to be picked in a process that has few.
const LEAST_WORTH_NS: u64 = 100_000;
/// So many in a row may come early before the chances halve.
const BURST: u64 = 16;

pub struct Stretch {
    pub mark: u64,
    pub site: Site,
    pub from: u64,
    pub until: u64,
    pub waiting_ns: u64,
}

/// For a whole process. It is written only for a sample, and a lost update only changes the rate.
#[repr(align(64))]
pub struct Sampler {
    /// The mean time between samples to aim for.
    gap_ns: u64,
    /// When the samples so far would have been due, one gap apart.
    paid_until: AtomicU64,
}

impl Sampler {
    const fn new(gap_ns: u64) -> Self {
        Self {
            gap_ns,
            paid_until: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn offer(&self, stretch: &Stretch, activity: impl FnOnce() -> Activity) {
        let random = local::with(|local| local.next_random());
        if let Some(stands_for_ns) = self.pick(stretch.until - stretch.from, stretch.until, random)
        {
            send(stretch, activity(), stands_for_ns);
        }
    }

    /// A wait begins. After a quiet time lockd is told so, since it must sample the holder's thread.
    #[inline]
    pub fn announce(&self, mark: u64, site: Site, now: u64) {
        let paid_until = self.paid_until.load(Relaxed);
        if paid_until == 0 || now.saturating_sub(paid_until) > Contended::LASTS_NS / 2 {
            self.paid_until.store(now, Relaxed);
            let nothing = Stretch {
                mark,
                site,
                from: now,
                until: now,
                waiting_ns: 0,
            };
            send(&nothing, Activity::Waited, 0);
        }
    }

    /// Returns the length that it stands for.
    #[inline]
    fn pick(&self, length: u64, now: u64, random: u64) -> Option<u64> {
        let paid_until = self.paid_until.load(Relaxed).max(now);
        let halvings = (paid_until - now) / (BURST * self.gap_ns);
        let worth = LEAST_WORTH_NS << halvings.min(40);
        let drawn = ((u128::from(random) * u128::from(worth)) >> u64::BITS) as u64;
        (drawn < length).then(|| {
            self.paid_until.store(paid_until + self.gap_ns, Relaxed);
            length.max(worth)
        })
    }
}

#[cold]
#[inline(never)]
fn send(stretch: &Stretch, activity: Activity, stands_for_ns: u64) {
    let name = tag::portable(stretch.site.file()).as_bytes();
    let name = &name[name.len().saturating_sub(FILE_BYTES)..];
    let mut file = [0; FILE_BYTES];
    file[..name.len()].copy_from_slice(name);
    sites::task(&Report {
        magic: REPORT,
        arena: Arena::existing().map_or(0, Arena::base) as u64,
        mark: stretch.mark,
        activity: activity as u64,
        from: stretch.from,
        until: stretch.until,
        waiting_ns: stretch.waiting_ns,
        stands_for_ns,
        line: stretch.site.line().into(),
        file,
    });
}

#[test]
fn samples_keep_their_rate_and_add_up_to_the_whole() {
    let sampler = Sampler::new(4_000_000);
    let (mut now, mut samples, mut estimate, mut long_missed) = (0, 0, 0, 0);
    while now < 20_000_000_000 {
        let is_long = now % 1_000_000_000 == 0;
        let length = if is_long { 50_000_000 } else { 10_000 };
        now += length;
        let picked = sampler.pick(length, now, local::with(|local| local.next_random()));
        samples += u64::from(picked.is_some());
        estimate += picked.unwrap_or(0);
        long_missed += u64::from(is_long && picked.is_none());
    }
    assert!((4500..5500).contains(&samples), "{samples}");
    assert!(estimate.abs_diff(now) < now / 20, "{estimate}");
    assert_eq!(long_missed, 0);
}
