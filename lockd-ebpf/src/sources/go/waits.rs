//! A goroutine's wait: it parks, and runs again.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::process::{Image, Process};
use lockd_common::samples::{Involved, Moment};
use lockd_common::selectors::ExeKey;
use lockd_common::sleeps::{NAMING_SAMPLES, key};
use lockd_common::sources::go::{
    ABANDON_WAITER, ASSUME_WAITING, ENROL, FORGET_WAITER, ID, ProcessState, TOO_MANY_WAITERS,
    USE_OWN_PROBES, Waiter, id_of,
};
use lockd_common::wait::{State, Wait};

use super::maps::{self, GO_WAITER_SHARE, GO_WAITERS};
use super::{recognise, samples};
use crate::kernel::bpf;
use crate::kernel::maps::{blank, lose};
use crate::sample;
use crate::sleeps::{self, table};
use crate::state::requests::Request;

/// How many stacks of one lock's waiters are taken in a second.
const RATE: u64 = 32;

#[inline(never)]
pub fn begin(
    process: &mut Process,
    state: &mut ProcessState,
    goroutine: u64,
    semaphore: u64,
) -> Option<()> {
    let (wait, earlier) = join(process, state, goroutine, key(ID, semaphore), bpf::now())?;
    (earlier < NAMING_SAMPLES).then(|| send(Moment::Leaving, process, goroutine, wait, 0))?
}

/// Returns the wait, and how many for its lock began before.
#[inline(always)]
fn join<'a>(
    process: &mut Process,
    state: &mut ProcessState,
    goroutine: u64,
    lock: u64,
    now: u64,
) -> Option<(&'a mut Wait, u64)> {
    let counts = table::counts_made_if_need_be(process, lock)?;
    let key = maps::key(process.image, goroutine);
    if state.waiters >= GO_WAITER_SHARE.load().into()
        || GO_WAITERS
            .insert(&key, blank::<Waiter>()?, BPF_NOEXIST.into())
            .is_err()
    {
        lose(TOO_MANY_WAITERS);
        return None;
    }
    bpf::add(&mut state.waiters, 1);
    process.contended.prolong(now);
    let waiter = maps::waiter(process.image, goroutine)?;
    (waiter.wait.lock, waiter.stopped_ns) = (lock, process.quota.stopped_ns);
    let earlier = sleeps::sleep(counts, &mut waiter.wait, now);
    Some((&mut waiter.wait, earlier))
}

#[inline(never)]
pub fn end(process: &mut Process, state: &mut ProcessState, goroutine: u64) -> Option<()> {
    let mut waiter = take(process.image, goroutine)?;
    bpf::add(&mut state.waiters, u64::MAX);
    let (wait, now) = (&mut waiter.wait, bpf::now());
    let counts = table::counts(process, wait.lock)?;
    // It began before the probes last came off, and this is another wait's end.
    if wait.is(State::Asleep) {
        sleeps::withdraw(counts, wait);
        return None;
    }
    let length = now.saturating_sub(wait.changed_at);
    bpf::add(
        &mut counts.woken_ns,
        now.saturating_sub(wait.woken_at).min(length),
    );
    let stopped = process.quota.stopped_ns.saturating_sub(waiter.stopped_ns);
    sleeps::resume(counts, wait, now, stopped.min(length), 0);
    let weight = sample::pick(process, wait.lock, length, RATE, now);
    (weight != 0).then(|| send(Moment::Resumed, process, goroutine, wait, weight))?
}

#[inline(always)]
fn take(image: Image, goroutine: u64) -> Option<Waiter> {
    let waiter = *maps::waiter(image, goroutine)?;
    GO_WAITERS.remove(maps::key(image, goroutine)).ok()?;
    Some(waiter)
}

#[inline(never)]
fn send(
    moment: Moment,
    process: &mut Process,
    goroutine: u64,
    wait: &Wait,
    weight: u64,
) -> Option<()> {
    // Its wait is no absence of a goroutine that runs, so the sample is of none.
    samples::send(moment, process, 0, |_, sample| {
        sample.thread.tid = id_of(goroutine).into();
        (sample.at, sample.duration) = (wait.since, wait.changed_at - wait.since);
        (sample.weight, sample.count) = (weight, 1);
        sample.locks[0] = Involved {
            source: ID,
            held: 0,
            lock: wait.lock,
            address: wait.lock,
            waiting: 0,
        };
        samples::add_frames(sample);
    })
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn go_control(context: *mut c_void) -> i32 {
    serve(&Request::new(context)).is_some().into()
}

#[inline(always)]
fn serve(request: &Request) -> Option<()> {
    let (image, goroutine, value) = (request.image(), request.value::<0>(), request.value::<1>());
    let known = maps::waiter(image, goroutine).map(|waiter| waiter.wait.since);
    if request.kind() == ABANDON_WAITER {
        let mut wait = take(image, goroutine)
            .filter(|_| known == Some(value))?
            .wait;
        sleeps::resume(
            table::counts_of(image, wait.lock)?,
            &mut wait,
            bpf::now(),
            0,
            1,
        );
        return Some(());
    }
    let process = request.process()?;
    if request.kind() == ENROL {
        let (inode, size) = (request.value::<0>(), request.value::<1>());
        return recognise::enrol(process, &ExeKey { inode, size }, request.value::<2>());
    }
    let state = maps::state(process)?;
    match request.kind() {
        USE_OWN_PROBES => state.has_own_probes = request.value::<0>(),
        ASSUME_WAITING if known.is_none() => {
            let (since, from) = (request.value::<2>(), request.value::<3>());
            let (wait, _) = join(process, state, goroutine, value, from)?;
            (wait.since, wait.counted_ns) = (since, from.saturating_sub(since));
        }
        FORGET_WAITER if known == Some(value) => {
            let mut wait = take(image, goroutine)?.wait;
            bpf::add(&mut state.waiters, u64::MAX);
            sleeps::withdraw(table::counts(process, wait.lock)?, &mut wait);
        }
        _ => return None,
    }
    Some(())
}
