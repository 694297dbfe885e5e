//! The two ends of a sleep.

use core::ffi::c_void;

use lockd_common::buckets::bucket_of;
use lockd_common::process::Process;
use lockd_common::scheduling::Cause;
use lockd_common::sources::futex::{
    ASSUME_SLEEPING, Call, Futex, FutexCounts, ID, NAMING_SAMPLES, Shape, TOO_MANY_FUTEXES,
};
use lockd_common::thread::{Awaited, Thread};

use super::{maps, owner, release};
use crate::kernel::bpf;
use crate::kernel::maps::lose;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::state::requests::Request;
use crate::state::{counts, threads};

/// The current thread is falling asleep. Returns whether its stack is needed to name a futex.
#[inline(never)]
pub fn begin(process: &mut Process, thread: &mut Thread) -> bool {
    let futex = Futex(slept_on());
    if futex.0 == 0 {
        return false;
    }
    let Some(totals) = maps::counts_made_if_need_be(process, futex) else {
        return false;
    };
    if totals.sleeps != 0 && Registers::current().argument::<3>() == 0 {
        bpf::add(&mut totals.repeats, 1);
    }
    if futex.owner_word().is_some() {
        owner::follow(process, futex, thread.off_since);
        owner::find_if_absent(process, futex, totals, thread.off_since);
    }
    join_sleepers(totals, thread, futex, thread.off_since) < NAMING_SAMPLES
}

/// The [`Futex`] that the current thread sleeps on, or zero.
#[inline(never)]
fn slept_on() -> u64 {
    let registers = Registers::current();
    if registers.call() != setting!(calls.futex) {
        return 0;
    }
    let call = Call {
        address: registers.argument::<0>(),
        operation: registers.argument::<1>() as u32,
        value: registers.argument::<2>() as u32,
        timed: registers.argument::<3>() != 0,
        stack: registers.stack_pointer(),
    };
    bpf::opaque(call.futex(bpf::user).map_or(0, |futex| futex.0) as usize) as u64
}

/// Returns how many sleeps began before this one.
#[inline(always)]
fn join_sleepers(totals: &mut FutexCounts, thread: &mut Thread, futex: Futex, now: u64) -> u64 {
    thread.awaited = Awaited {
        source: ID,
        is_lock: (futex.shape() != Shape::Other).into(),
        lock: futex.0,
        address: futex.address(),
    };
    counts::waiter_leaves(&mut totals.waiters, now);
    release::fall_asleep(totals, thread, now);
    bpf::add(&mut totals.begun, 1)
}

/// The thread is back on a CPU.
#[inline(never)]
pub fn end(process: &Process, thread: &mut Thread, task: Task, away: u64) {
    let Some(totals) = maps::counts(process, thread.awaited.lock) else {
        lose(TOO_MANY_FUTEXES);
        return;
    };
    counts::waiter_returns(&mut totals.waiters, thread.on_since);
    release::come_back(totals, thread, task);
    bpf::add(&mut totals.sleeps, 1);
    bpf::add(&mut totals.wait_ns, away);
    bpf::add(&mut totals.holders.waiting_on_quota_ns, thread.stopped_ns);
    if let Some(bucket) = totals.waits.get_mut(bpf::opaque(bucket(away))) {
        bpf::add(bucket, 1);
    }
}

/// A call, so that the verifier's paths through the search join again.
#[inline(never)]
fn bucket(ns: u64) -> usize {
    bucket_of(ns)
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn futex_control(context: *mut c_void) -> i32 {
    let request = Request::new(context);
    let (tid, futex) = (request.value::<0>() as u32, Futex(request.value::<1>()));
    let process = request
        .process()
        .filter(|_| request.kind() == ASSUME_SLEEPING);
    process
        .and_then(|process| assume_sleeping(process, tid, futex))
        .is_some()
        .into()
}

#[inline(never)]
fn assume_sleeping(process: &mut Process, tid: u32, futex: Futex) -> Option<()> {
    let totals = maps::counts_made_if_need_be(process, futex)?;
    let thread = threads::unmet(process, tid)?;
    let since = process.image.since;
    join_sleepers(totals, thread, futex, since);
    thread.cause = Cause::Blocked as u32;
    thread.sampled = 1;
    thread.off_since = since;
    Some(())
}
