//! The start of a sleep.

use core::ffi::c_void;

use lockd_common::process::Process;
use lockd_common::sources::futex::{
    Call, Futex, FutexCounts, ID, MARK_LOCK, OWNERS_SOUGHT, Shape, owner_in,
};
use lockd_common::thread::{Awaited, Thread};

use super::maps;
use crate::kernel::bpf;
use crate::kernel::file::File;
use crate::kernel::settings::setting;
use crate::kernel::task::Registers;
use crate::sleeps;
use crate::state::requests::Request;
use crate::state::threads;

/// A thread that runs for longer between two yields has done more than look at a lock.
const LOOK_NS: u64 = 200_000;

/// The current thread is falling asleep. Returns whether its stack is needed to name a futex.
#[inline(never)]
pub fn begin(process: &mut Process, thread: &mut Thread) -> Option<bool> {
    let mut call = Call::of_newer(0, 0, 0, false, 0);
    read_call(&mut call)?;
    let futex = Some(slept_on(process, &call)).filter(|&futex| futex != 0)?;
    let counts = await_futex(process, thread, futex)?;
    note_call(counts, thread, &call);
    if counts.owners_sought < OWNERS_SOUGHT {
        seek_owner(process, Futex(futex), counts);
    }
    let needs_stack = sleeps::begin(process, thread, &mut counts.sleeps, call.address, false);
    // parking_lot yields a few times before it parks, and on a busy CPU that is much of the wait.
    if Futex(futex).shape().is_parked() {
        thread.wait.changed_at = yielding_since(thread);
    }
    Some(needs_stack)
}

#[inline(never)]
fn read_call(call: &mut Call) -> Option<()> {
    let registers = Registers::current();
    let (number, stack) = (registers.call(), registers.stack_pointer());
    *call = Call::of(
        number,
        setting!(calls.futex),
        registers.arguments(),
        stack,
        bpf::user,
    )?;
    // So that the verifier's paths join again.
    call.operation = bpf::opaque(call.operation as usize) as u32;
    Some(())
}

/// The [`Futex`] that the call sleeps on, or zero.
#[inline(never)]
fn slept_on(process: &Process, call: &Call) -> u64 {
    // Memory is read to tell glibc's mutex from musl's idle waits, and only the first names its owner.
    let mutex = Futex::new(call.address, Shape::Two);
    if call.value == 2
        && call.is_plain_wait()
        && maps::counts(process, mutex.0).is_some_and(|counts| {
            counts.owners_sought >= OWNERS_SOUGHT && counts.usually_names_owner()
        })
    {
        return mutex.0;
    }
    bpf::opaque(call.futex(bpf::user).map_or(0, |futex| futex.0) as usize) as u64
}

/// Says that the thread waits on this [`Futex`]. The entry is made if need be.
#[inline(never)]
pub fn await_futex<'a>(
    process: &mut Process,
    thread: &mut Thread,
    futex: u64,
) -> Option<&'a mut FutexCounts> {
    let futex = Futex(futex);
    let counts = maps::counts_made_if_need_be(process, futex)?;
    thread.awaited = Awaited {
        source: ID,
        is_lock: bpf::opaque(counts.may_be_lock(futex.shape()).into()) as u32,
        lock: futex.0,
        address: futex.address(),
    };
    Some(counts)
}

#[inline(never)]
fn note_call(counts: &mut FutexCounts, thread: &mut Thread, call: &Call) {
    // Only the first few matter, and a store to a shared cache line is slow.
    if counts.repeats < OWNERS_SOUGHT && counts.sleeps.ended != 0 && !call.timed {
        bpf::add(&mut counts.repeats, 1);
    }
    if counts.value != call.value.into() {
        counts.value = call.value.into();
        bpf::add(&mut counts.value_changes, 1);
    }
    let state = &mut thread.sources.futex;
    let [latest, second, third, _] = state.slept_on;
    let word = call.address & !7;
    if (word != latest) & (word != second) & (word != third) {
        state.slept_on = [word, latest, second, third];
    }
    if !call.is_private() && counts.is_located == 0 {
        locate(counts, call.address);
    }
}

/// Finds the file and the offset by which processes agree on a futex in shared memory.
#[inline(never)]
fn locate(counts: &mut FutexCounts, address: u64) -> Option<()> {
    // Its sleepers must all be in one queue.
    (counts.sleeps.queue.waiters.away == 0).then_some(())?;
    let mapped = File::mapped_at(address)?;
    counts.is_located = 1;
    counts.sleeps.shared = mapped.file.lock_at(mapped.offset);
    mapped.file.copy_name(&mut counts.sleeps.file_name);
    Some(())
}

/// That tells a pthread mutex from another lock, with no need of symbols.
#[inline(never)]
fn seek_owner(process: &Process, futex: Futex, counts: &mut FutexCounts) -> Option<()> {
    bpf::add(&mut counts.owners_sought, 1);
    // The owner word of a shared lock may name a thread of any process.
    let word = futex
        .owner_word()
        .filter(|_| counts.sleeps.shared.inode == 0)?;
    threads::known(process, owner_in(bpf::user(word)?))?;
    bpf::add(&mut counts.owners_seen, 1);
    Some(())
}

/// For a thread that is leaving its CPU: since when it has done next to nothing but yield.
#[inline(always)]
fn yielding_since(thread: &Thread) -> u64 {
    let (since, now) = (thread.sources.futex.yielding_since, thread.off_since);
    let goes_on = since != 0 && now.wrapping_sub(thread.on_since) < LOOK_NS;
    bpf::opaque(if goes_on { since } else { now } as usize) as u64
}

#[inline(always)]
pub fn note_yield(thread: &mut Thread) {
    let yields = thread.call == setting!(calls.sched_yield);
    thread.sources.futex.yielding_since = yielding_since(thread) * u64::from(yields);
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn futex_control(context: *mut c_void) -> i32 {
    let request = Request::new(context);
    let process = request.process().filter(|_| request.kind() == MARK_LOCK);
    let done = process.and_then(|process| {
        maps::counts(process, request.value::<0>())?.is_lock = 1;
        process.contended.prolong(bpf::now());
        Some(())
    });
    done.is_some().into()
}
