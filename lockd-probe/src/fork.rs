//! Resets a forked child's copy of the arena.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::{iter, ptr};

use lockd_common::arena::{COUNTERS_CELL, DIRECTORY_CHAINS, RECORD_CELL, chain_of};

use crate::arena::Arena;
use crate::local::{self, Counters, Record};
use crate::{os, record, sample, thread_exit};

/// Zeroes the parent's counts and frees its threads' records. Classes stay, since locks cache
/// their ids. The forking thread's marks stay too, since it still holds the same locks.
///
/// It makes no system call: lockd knows where the parent's arena was, and reads the copy once its
/// header has the child's process id.
pub extern "C" fn restart_in_child() {
    let (Some(arena), Some(tid)) = (Arena::existing(), os::tid()) else {
        return;
    };
    let header = arena.header();
    // SAFETY: the types and the layouts match.
    let (all_counters, records) = unsafe {
        (
            arena.cells::<Counters>(COUNTERS_CELL),
            arena.cells::<Record>(RECORD_CELL),
        )
    };
    for counters in all_counters {
        let sums = [
            &counters.acquisitions,
            &counters.contentions,
            &counters.timeouts,
            &counters.wait_ns,
            &counters.waiting_ns,
            &counters.hold_ns,
        ];
        sums.into_iter()
            .chain(&counters.waits)
            .chain(&counters.holds)
            .for_each(|sum| sum.store(0, Relaxed));
        sample::restart(counters);
    }
    let drops = [
        &header.dropped_nested,
        &header.dropped_names,
        &header.dropped_unrecorded,
    ];
    drops
        .into_iter()
        .chain(&header.directory)
        .for_each(|word| word.store(0, Relaxed));

    let mine = local::with(|local| {
        local.samples.iter().for_each(|sample| sample.set(None));
        local.record.get()
    });
    for (record, spare_chain) in iter::zip(records, (0..DIRECTORY_CHAINS).cycle()) {
        if mine.is_some_and(|mine| ptr::eq(mine, record)) {
            record.live.owner.store(tid, Relaxed);
            record.live.wait.mark.store(0, Relaxed);
            record::link(arena, record, chain_of(tid));
        } else {
            thread_exit::free_record(record, record.live.owner.load(Relaxed));
            record::clear_marks(record);
            record::link(arena, record, spare_chain);
        }
    }
    // The id of a process is that of its first thread. Release: pairs with lockd.
    header.pid.store(tid, Release);
}
