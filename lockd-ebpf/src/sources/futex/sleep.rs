//! The two ends of a sleep.

use core::ffi::c_void;

use lockd_common::process::Process;
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::sources::futex::{
    ASSUME_SLEEPING, Call, Futex, FutexCounts, ID, MARK_OWNERLESS, Shape, TOO_MANY_FUTEXES,
    WAIT_CALL, WAITV_CALL,
};
use lockd_common::thread::{Awaited, Thread};

use super::{maps, owner, wake};
use crate::kernel::bpf;
use crate::kernel::file::File;
use crate::kernel::maps::lose;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{self, following};
use crate::state::requests::Request;
use crate::state::threads;

#[inline(always)]
pub fn is_futex_call(call: i32) -> bool {
    (call == setting!(calls.futex)) | (call == WAIT_CALL) | (call == WAITV_CALL)
}

/// The current thread is falling asleep. Returns whether its stack is needed to name a futex.
#[inline(never)]
pub fn begin(process: &mut Process, thread: &mut Thread) -> bool {
    let mut call = Call::of_newer(0, 0, 0, false, 0);
    if read_call(&mut call).is_none() {
        return false;
    }
    let futex = Futex(slept_on(process, &call));
    if futex.0 == 0 {
        return false;
    }
    let Some(totals) = maps::counts_made_if_need_be(process, futex) else {
        return false;
    };
    note_call(totals, thread, &call);
    await_futex(thread, futex);
    if wake::is_ownerless_lock(totals, futex) {
        thread.awaited.is_lock = 1;
        following::add_sleeper(process, thread, &totals.sleeps);
    }
    let earlier = sleeps::begin(&mut totals.sleeps, thread);
    // The owner word of a shared lock may name a thread of any process.
    if futex.owner_word().is_some() && totals.sleeps.shared.inode == 0 {
        owner::follow(process, futex, thread.off_since);
        owner::find_if_absent(process, futex, totals, thread.off_since);
    }
    earlier < NAMING_SAMPLES
}

/// Of the futexes of a `futex_waitv`, the first stands for all.
#[inline(never)]
fn read_call(call: &mut Call) -> Option<()> {
    let registers = Registers::current();
    let (first, second) = (registers.argument::<0>(), registers.argument::<1>());
    let (fourth, stack) = (registers.argument::<3>(), registers.stack_pointer());
    *call = match registers.call() {
        number if number == setting!(calls.futex) => Call {
            address: first,
            operation: second as u32,
            value: registers.argument::<2>() as u32,
            timed: fourth != 0,
            stack,
        },
        WAIT_CALL => Call::of_newer(first, second, fourth, registers.argument::<4>() != 0, stack),
        WAITV_CALL => {
            let field = |index: u64| bpf::user(first.wrapping_add(8 * index));
            Call::of_newer(field(1)?, field(0)?, field(2)?, fourth != 0, stack)
        }
        _ => return None,
    };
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
        && maps::counts(process, mutex.0).is_some_and(|totals| {
            totals.sleeps.begun >= NAMING_SAMPLES && totals.usually_names_owner()
        })
    {
        return mutex.0;
    }
    bpf::opaque(call.futex(bpf::user).map_or(0, |futex| futex.0) as usize) as u64
}

#[inline(never)]
fn note_call(totals: &mut FutexCounts, thread: &mut Thread, call: &Call) {
    if totals.sleeps.ended != 0 && !call.timed {
        bpf::add(&mut totals.repeats, 1);
    }
    if totals.value != call.value.into() {
        totals.value = call.value.into();
        bpf::add(&mut totals.value_changes, 1);
    }
    let state = &mut thread.sources.futex;
    state.word = call.address;
    let [latest, second, third, _] = state.slept_on;
    let word = call.address & !7;
    if (word != latest) & (word != second) & (word != third) {
        state.slept_on = [word, latest, second, third];
    }
    if !call.is_private() && totals.is_located == 0 {
        locate(totals, call.address);
    }
}

/// Finds the file and the offset by which processes agree on a futex in shared memory.
#[inline(never)]
fn locate(totals: &mut FutexCounts, address: u64) -> Option<()> {
    // Its sleepers must all be in one queue.
    (totals.sleeps.queue.waiters.away == 0).then_some(())?;
    let mapped = File::mapped_at(address)?;
    totals.is_located = 1;
    totals.sleeps.shared = mapped.file.lock_at(mapped.offset);
    mapped.file.copy_name(&mut totals.sleeps.file_name);
    Some(())
}

#[inline(always)]
fn await_futex(thread: &mut Thread, futex: Futex) {
    thread.awaited = Awaited {
        source: ID,
        is_lock: futex.shape().suggests_lock().into(),
        lock: futex.0,
        address: futex.address(),
    };
}

/// parking_lot yields a few times before it parks, and on a busy CPU that is much of the wait.
#[inline(always)]
pub fn note_yield(thread: &mut Thread) {
    /// A thread that runs for longer between two yields has done more than look at a lock.
    const LOOK_NS: u64 = 200_000;
    let (state, now) = (&mut thread.sources.futex, thread.off_since);
    let goes_on = state.yielding_since != 0 && now.wrapping_sub(thread.on_since) < LOOK_NS;
    let since = if goes_on { state.yielding_since } else { now };
    state.yielded_ns = now.wrapping_sub(since);
    let yields = thread.call as i32 == setting!(calls.sched_yield);
    state.yielding_since = bpf::opaque(since as usize * usize::from(yields)) as u64;
}

/// The thread is back on a CPU.
#[inline(never)]
pub fn end(process: &Process, thread: &mut Thread, task: Task, away: u64) {
    let is_parked = Futex(thread.awaited.lock).shape().is_parked();
    let away = away + thread.sources.futex.yielded_ns * u64::from(is_parked);
    match maps::counts(process, thread.awaited.lock) {
        Some(totals) => sleeps::end(&mut totals.sleeps, thread, task, away),
        None => _ = lose(TOO_MANY_FUTEXES),
    }
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn futex_control(context: *mut c_void) -> i32 {
    let request = Request::new(context);
    let (tid, futex) = (request.value::<0>() as u32, Futex(request.value::<1>()));
    let done = request.process().and_then(|process| match request.kind() {
        ASSUME_SLEEPING => assume_sleeping(process, tid, futex, request.value::<2>()),
        MARK_OWNERLESS => maps::counts(process, futex.0).map(|totals| {
            totals.is_ownerless = 1;
            following::prolong(process, bpf::now());
        }),
        _ => None,
    });
    done.is_some().into()
}

#[inline(never)]
fn assume_sleeping(process: &mut Process, tid: u32, futex: Futex, word: u64) -> Option<()> {
    let totals = maps::counts_made_if_need_be(process, futex)?;
    let thread = threads::unmet(process, tid)?;
    await_futex(thread, futex);
    thread.sources.futex.word = word;
    sleeps::assume_begun(process, &mut totals.sleeps, thread);
    Some(())
}
