//! When each lock's holders were off their CPUs, for its waiters to measure their spin against.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use lockd_common::process::{LockKey, Process};
use lockd_common::waiters::Waiters;

use crate::kernel::maps;

/// By a lock's address. Only recent stalls matter, so the oldest may go. The daemon sets its size.
#[map]
static STALLS: LruHashMap<LockKey, Stall> = LruHashMap::with_max_entries(1, 0);

/// When one lock's holders were off their CPUs: now, and the time before.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Stall {
    /// More than one for a lock that readers share.
    pub holders_away: u64,
    /// The start of the current stall, or zero.
    pub since: u64,
    pub last_start: u64,
    pub last_end: u64,
    pub waiters: Waiters,
    /// Their total at the start of the current stall.
    pub waited_before_ns: u64,
    /// What it grew by during the last.
    pub last_caused_ns: u64,
}

impl Stall {
    #[inline(always)]
    pub fn of<'a>(process: &Process, address: u64) -> Option<&'a mut Self> {
        maps::borrow(STALLS.get_ptr_mut(LockKey {
            image: process.image,
            lock: address,
        }))
    }

    #[inline(always)]
    pub fn made_if_need_be<'a>(process: &Process, address: u64) -> Option<&'a mut Self> {
        Self::of(process, address).or_else(|| {
            let _ = STALLS.insert(
                LockKey {
                    image: process.image,
                    lock: address,
                },
                maps::blank::<Self>()?,
                BPF_NOEXIST.into(),
            );
            Self::of(process, address)
        })
    }

    /// For how much of the time from `start` to `end` a holder was off its CPU.
    #[inline(always)]
    pub fn overlap(&self, start: u64, end: u64) -> u64 {
        let current = if self.since == 0 {
            0
        } else {
            end.saturating_sub(start.max(self.since))
        };
        let last = end
            .min(self.last_end)
            .saturating_sub(start.max(self.last_start));
        // A stall that ends on another CPU just now is both.
        (current + last).min(end - start)
    }
}
