//! Adds up what happens to the waiters and the holders of one lock.

use lockd_common::scheduling::HolderCounts;
use lockd_common::wait;
use lockd_common::waiters::{Waiters, stamp};

use crate::kernel::bpf::{self, Instructions};

#[inline(always)]
pub fn waiter_leaves(waiters: &mut Waiters, now: u64) {
    wait::join::<Instructions>(waiters, now);
}

#[inline(always)]
pub fn waiter_returns(waiters: &mut Waiters, now: u64) {
    wait::leave::<Instructions>(waiters, now);
}

/// A waiter that is on its CPU has spun for this stretch of time.
#[inline(always)]
pub fn waiter_spun(waiters: &mut Waiters, start: u64, end: u64) {
    bpf::add(&mut waiters.offset_ns, stamp(end) - stamp(start));
}

#[inline(always)]
pub fn count_switch(counts: &mut HolderCounts, cause: u32) {
    counts
        .switches
        .get_mut(bpf::opaque(cause as usize))
        .map(|switches| bpf::add(switches, 1));
}

#[inline(always)]
pub fn count_absence(counts: &mut HolderCounts, cause: u32, away_ns: u64, caused_ns: u64) {
    let cause = bpf::opaque(cause as usize);
    if cause < counts.offcpu_ns.len() {
        bpf::add(&mut counts.offcpu_ns[cause], away_ns);
        bpf::add(&mut counts.waiting_caused_ns[cause], caused_ns);
    }
}
