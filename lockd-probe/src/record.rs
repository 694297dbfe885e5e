//! Gives a thread a record, and counters for each class that it uses.
//!
//! A new thread takes over a record whose owner has ended, with its counters. So counts outlive
//! their thread, and memory grows only with the number of threads alive at once.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, compiler_fence};
use std::{iter, ptr, slice};

use lockd_common::arena::{CELL_BYTES, COUNTERS_CELL, RECORD_CELL, chain_of, tid_of};

use crate::arena::Arena;
use crate::class::Class;
use crate::local::{Counters, Local, Record};
use crate::{os, sample, thread_exit};

/// Where [`Record::private`] keeps the table of counters for the next owner.
const TABLE_ADDRESS: usize = 0;
const TABLE_LENGTH: usize = 1;

/// The thread's counters for `class`, made if need be. Call it from `local::exclusively`.
pub fn counters_for(local: &Local, class: Class) -> Option<&'static Counters> {
    let arena = Arena::get()?;
    let record = local
        .record
        .get()
        .or_else(|| register_thread(arena, local))?;
    let index = usize::from(class.0);
    if index >= local.counters.get().len() {
        grow_table(arena, local, record, index)?;
    }
    // SAFETY: `Counters` is a layout of the arena.
    let new_counters = || unsafe { arena.new_cell::<Counters>() };
    let entry = local.counters.get().get(index)?;
    // SAFETY: an entry is null or a cell, and cells are never freed.
    unsafe { entry.load(Relaxed).as_ref() }.or_else(|| {
        let counters = new_counters()?;
        counters.class.store(class.0.into(), Relaxed);
        counters
            .record
            .store(ptr::from_ref(record).addr() as u64, Relaxed);
        sample::restart(counters);
        // Release: pairs with readers of the arena, who check this word first.
        counters.cell.store(COUNTERS_CELL, Release);
        entry.store(ptr::from_ref(counters).cast_mut(), Relaxed);
        Some(counters)
    })
}

fn register_thread(arena: Arena, local: &Local) -> Option<&'static Record> {
    let tid = os::tid()?;
    thread_exit::free_predecessor(local);
    let record = take_over(arena, tid).or_else(|| {
        // SAFETY: `Record` is a layout of the arena.
        let record = unsafe { arena.new_cell::<Record>() }?;
        record.live.owner.store(tid, Relaxed);
        // Release: pairs with readers of the arena, who check this word first.
        record.live.cell.store(RECORD_CELL, Release);
        link(arena, record, chain_of(tid));
        Some(record)
    })?;
    clear_marks(record);
    thread_exit::watch(local, record);
    // Release: pairs with the kernel, which reads this and then searches the directory.
    arena.header().enrolments.fetch_add(1, Release);
    local.random.set(os::now() ^ tid << 32);
    local.record.set(Some(record));
    load_table(local, record);
    Some(record)
}

fn take_over(arena: Arena, tid: u64) -> Option<&'static Record> {
    // SAFETY: a link is zero or the address of a record, and records are never freed.
    let follow =
        |address: u64| unsafe { ptr::with_exposed_provenance::<Record>(address as usize).as_ref() };
    // Acquire: pairs with `link`.
    let first = follow(arena.header().directory[chain_of(tid)].load(Acquire));
    let chain = || iter::successors(first, |record| follow(record.live.next.load(Relaxed)));
    let claim = |record: &&Record| {
        let owner = record.live.owner.load(Relaxed);
        // The count in the high half makes a rival's exchange fail even if the id stays the same.
        let mine = (owner >> 32).wrapping_add(1) << 32 | tid;
        // AcqRel: orders successive owners.
        tid_of(owner) == 0
            && (record.live.owner)
                .compare_exchange(owner, mine, AcqRel, Relaxed)
                .is_ok()
    };
    // A dead thread may have left a record under this id, and the kernel must not find two.
    for record in chain() {
        let owner = record.live.owner.load(Relaxed);
        if u64::from(tid_of(owner)) == tid {
            thread_exit::free_record(record, owner);
        }
    }
    chain().find(claim)
}

pub fn link(arena: Arena, record: &'static Record, chain: usize) {
    // Release: pairs with `take_over`, and with the kernel's search.
    let _ = arena.header().directory[chain].fetch_update(Release, Acquire, |head| {
        record.live.next.store(head, Relaxed);
        Some(ptr::from_ref(record).expose_provenance() as u64)
    });
}

pub fn clear_marks(record: &Record) {
    for mark in iter::once(&record.live.wait.mark).chain(&record.live.held) {
        mark.store(0, Relaxed);
    }
}

fn grow_table(arena: Arena, local: &Local, record: &Record, index: usize) -> Option<()> {
    let per_cell = CELL_BYTES / size_of::<AtomicPtr<Counters>>();
    let length = (index / per_cell + 1).next_power_of_two() * per_cell;
    let table = arena
        .allocate(length * size_of::<AtomicPtr<Counters>>())?
        .cast::<AtomicPtr<Counters>>();
    for (i, old) in local.counters.get().iter().enumerate() {
        // SAFETY: the new table is the longer one.
        unsafe { &*table.add(i) }.store(old.load(Relaxed), Relaxed);
    }
    record.private[TABLE_ADDRESS].store(table.expose_provenance() as u64, Relaxed);
    record.private[TABLE_LENGTH].store(length as u64, Relaxed);
    load_table(local, record);
    Some(())
}

fn load_table(local: &Local, record: &Record) {
    let [address, length] =
        [TABLE_ADDRESS, TABLE_LENGTH].map(|i| record.private[i].load(Relaxed) as usize);
    if length == 0 {
        return;
    }
    // SAFETY: `grow_table` made a table of this length there.
    let table = unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(address), length) };
    // A slice is two words, and a signal handler may read them between the two stores. So the
    // address changes first, under the old length.
    local.counters.set(&table[..local.counters.get().len()]);
    compiler_fence(SeqCst);
    local.counters.set(table);
}
