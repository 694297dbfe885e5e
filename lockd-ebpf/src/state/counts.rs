//! Adds up what happens to the waiters and the holders of one lock.

use lockd_common::scheduling::{HolderCounts, Waiters};

use crate::kernel::bpf;

#[inline(always)]
pub fn waiter_leaves(waiters: &mut Waiters, now: u64) {
    bpf::add(&mut waiters.away, 1);
    bpf::add(&mut waiters.offset_ns, now.wrapping_neg());
}

#[inline(always)]
pub fn waiter_returns(waiters: &mut Waiters, now: u64) {
    // It is zero if the entry was evicted and made again.
    if waiters.away != 0 {
        bpf::add(&mut waiters.away, u64::MAX);
        bpf::add(&mut waiters.offset_ns, now);
    }
}

#[inline(always)]
pub fn total_waiting(waiters: &Waiters, now: u64) -> u64 {
    waiters
        .offset_ns
        .wrapping_add(waiters.away.wrapping_mul(now))
}

/// The waiting since [`total_waiting`] gave `before`, which was `elapsed` ago. A reading between another
/// CPU's two additions is out by the whole uptime, and is thrown away.
#[inline(always)]
pub fn waiting_since(waiters: &Waiters, before: u64, now: u64, elapsed: u64) -> u64 {
    /// Beside the waiters that are away, this many may have spun or given up.
    const OTHERS: u64 = 1024;
    Some(total_waiting(waiters, now).wrapping_sub(before))
        .filter(|&waited| waited <= elapsed.wrapping_mul(waiters.away + OTHERS) && waited < now / 2)
        .unwrap_or(0)
}

#[inline(always)]
pub fn count_switch(counts: &mut HolderCounts, cause: u32, weight: u64) {
    counts
        .switches
        .get_mut(bpf::opaque(cause as usize))
        .map(|switches| bpf::add(switches, weight));
}

#[inline(always)]
pub fn count_absence(counts: &mut HolderCounts, cause: u32, away_ns: u64, caused_ns: u64) {
    let cause = bpf::opaque(cause as usize);
    if cause < counts.offcpu_ns.len() {
        bpf::add(&mut counts.offcpu_ns[cause], away_ns);
        bpf::add(&mut counts.waiting_caused_ns[cause], caused_ns);
    }
}
