//! Reads threads' records in the current process's arenas.

use core::mem::offset_of;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use lockd_common::arena::{
    DIRECTORY_CHAINS, Header, Live, RECORD_CELL, Wait, address_of, chain_of, tid_of,
};
use lockd_common::process::Process;
use lockd_common::samples::{INVOLVED, Sample};
use lockd_common::sources::instrumented::{ARENAS, ID, ThreadState, UNREADABLE_RECORD};

use super::maps::state;
use crate::kernel::settings::setting;
use crate::kernel::{bpf, maps};

/// With 256 chains, this is room for 49,152 threads whose ids are spread evenly.
const MAX_CHAIN: usize = 192;
/// Waiters are counted inside an interrupt, so only among the newest thousand threads or so.
const COUNTED_IN_CHAIN: usize = 4;

/// This CPU's, so only a program that runs with interrupts off may use it.
#[map]
static RECORD_COPY: PerCpuArray<Live> = PerCpuArray::with_max_entries(1, 0);

/// Reads the current thread's record in arena number `arena`, which is at `base`, if it has one.
#[inline(always)]
pub fn read<'a>(base: u64, thread: &mut ThreadState, tid: u32, arena: usize) -> Option<&'a Live> {
    let live = maps::borrow(RECORD_COPY.get_ptr_mut(0))?;
    let record = thread.records.get_mut(arena)?;
    let searched = thread.searched.get_mut(arena)?;
    let remembered = *record != 0;
    if !remembered {
        let enrolments = readable(bpf::user(base + offset_of!(Header, enrolments) as u64))?;
        if core::mem::replace(searched, enrolments) == enrolments {
            return None;
        }
        search(base, tid, record);
    }
    if *record == 0 {
        return None;
    }
    let is_record = copy_record(live, *record) && live.cell == RECORD_CELL;
    if is_record && tid_of(live.owner) == tid {
        return Some(live);
    }
    (*record, *searched) = (0, 0);
    // A thread that is ending gives its record up, which is no loss.
    if is_record && remembered {
        None
    } else {
        readable(None)
    }
}

#[inline(always)]
fn copy_record(live: &mut Live, address: u64) -> bool {
    let at_once = setting!(user_copy_is_safe) != 0;
    // SAFETY: it is made of words.
    unsafe {
        if at_once {
            bpf::copy_from_user(live, address)
        } else {
            bpf::copy_words_from_user(live, size_of::<Live>(), address) == size_of::<Live>()
        }
    }
}

#[inline(always)]
fn readable<T>(value: Option<T>) -> Option<T> {
    if value.is_none() {
        maps::lose(UNREADABLE_RECORD);
    }
    value
}

/// Walks the chain for `tid`, and leaves in `record` its record's address, or zero.
#[inline(never)]
fn search(base: u64, tid: u32, record: &mut u64) {
    *record = first_in_chain(base, chain_of(tid.into()));
    let owner = |record: u64| bpf::user(record + offset_of!(Live, owner) as u64).map(tid_of);
    // If the chain is longer than this, the caller finds another thread's record and counts a loss.
    bpf::repeat(MAX_CHAIN, |_| {
        if *record == 0 || owner(*record)? == tid {
            return None;
        }
        *record = bpf::user(*record + offset_of!(Live, next) as u64)?;
        Some(())
    });
}

/// Counts, for each lock that the sample holds, the threads whose records say that they wait for it.
#[inline(never)]
pub fn count_waiters(process: &Process, sample: &mut Sample) -> Option<()> {
    let record = maps::loop_state()?;
    let state = state(process)?;
    bpf::repeat(ARENAS * DIRECTORY_CHAINS, |index| {
        let base = *state
            .arenas
            .get(bpf::opaque(index / DIRECTORY_CHAINS))
            .filter(|&&base| base != 0)?;
        *record = first_in_chain(base, index % DIRECTORY_CHAINS);
        if *record != 0 {
            bpf::repeat(COUNTED_IN_CHAIN, |_| {
                count_waiter(*record, sample);
                *record = bpf::user(*record + offset_of!(Live, next) as u64)?;
                (*record != 0).then_some(())
            });
        }
        Some(())
    });
    Some(())
}

#[inline(always)]
fn count_waiter(record: u64, sample: &mut Sample) -> Option<()> {
    let read = |field: usize| bpf::user::<u64>(record + (offset_of!(Live, wait) + field) as u64);
    read(offset_of!(Wait, ended)).filter(|&ended| ended == 0)?;
    let address = address_of(read(offset_of!(Wait, mark)).filter(|&mark| mark != 0)?);
    bpf::repeat(sample.count.min(INVOLVED as u64) as usize, |index| {
        let lock = sample.locks.get_mut(index)?;
        lock.waiting += u64::from((lock.source == ID) & (lock.address == address));
        Some(())
    });
    Some(())
}

#[inline(always)]
fn first_in_chain(base: u64, chain: usize) -> u64 {
    bpf::user(base + (offset_of!(Header, directory) + chain * size_of::<u64>()) as u64).unwrap_or(0)
}
