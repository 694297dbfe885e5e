//! Shares the waiting in a hold out among the places where its holder was.
//!
//! Its absences and the timer interrupts that found it have been sampled already, as any thread's are.
//! The daemon is told which stretch of time was the hold, and picks those samples out.

use lockd_common::process::Process;
use lockd_common::samples::{Involved, Moment, Sample};
use lockd_common::shares::{WHOLE, part};
use lockd_common::thread::Thread;

use super::release::{Ended, Stacks};
use crate::kernel::settings::setting;
use crate::kernel::task::Registers;
use crate::sample::{self, Buffer};
use crate::state::incoming::incoming;

/// The samples are a fair one, so a hold that had none needs no stand-in. The unlock still gets one part
/// in so many, for the lock whose holds all had none.
const UNLOCK_PARTS: u64 = 256;
/// A holder that ran for this long, and that no timer interrupt found, was on a CPU without a tick.
const SURELY_TICKED_NS: u64 = 100_000_000;
/// How many releases are taken in a second, at one place.
pub const RATE: u64 = 32;

/// The current thread, of `process`, has ended the hold. Returns the share of it that its samples stand for.
#[inline(never)]
pub fn inside(process: &mut Process, thread: &Thread, hold: &Ended) -> u64 {
    let running = WHOLE - hold.away;
    let is_ticked =
        thread.ticked_at >= hold.from || part(hold.until - hold.from, running) < SURELY_TICKED_NS;
    let placed = sampled_share(process, hold, running * u64::from(is_ticked), hold.away);
    process.contended.prolong(hold.until);
    if placed != 0
        && thread.sampled_at >= hold.from
        && let Some(buffer) = sample::begin(Moment::Held, process)
    {
        describe_sampled(&mut buffer.sample, process, hold);
        sample::send_without_stack(&buffer.sample);
    }
    placed
}

/// Of the shares of a hold that its holder was `running` and `away`, what has been sampled.
#[inline(always)]
pub fn sampled_share(process: &Process, hold: &Ended, running: u64, away: u64) -> u64 {
    let middle = hold.from / 2 + hold.until / 2;
    let was_sampled = (sampled_since(process) <= middle) & (hold.until < process.contended.until);
    let sees_absences = incoming().map_or(0, |incoming| incoming.has_run);
    let share = running * u64::from(setting!(user_copy_is_safe)) + away * sees_absences;
    (share - share / UNLOCK_PARTS) * u64::from(was_sampled)
}

#[inline(always)]
fn sampled_since(process: &Process) -> u64 {
    process.contended.since.max(process.traced_since)
}

/// The part of the hold that has been sampled stands for all of it.
#[inline(always)]
pub fn describe_sampled(sample: &mut Sample, process: &Process, hold: &Ended) {
    describe_hold(sample, hold, hold.waiting_ns);
    sample.at = hold.from.max(sampled_since(process));
    sample.duration = hold.until - sample.at;
}

/// Where it lets go stands for all but the share that has been `placed`.
#[inline(always)]
pub fn at_unlock(process: &mut Process, hold: &Ended, placed: u64) -> Option<()> {
    let buffer = match hold.release.stacks {
        Stacks::ForNaming => describe(process, hold, 0),
        _ => pick(process, hold, part(hold.waiting_ns, WHOLE - placed)),
    };
    sample::send_with_stack(process, buffer?)
}

/// The holder is not watched, or has lost its memory, so only its name can be had. `process` is the
/// sleeper's.
#[inline(never)]
pub fn unwatched_holder(process: &mut Process, hold: &Ended) -> Option<()> {
    let sample = &mut pick(process, hold, hold.waiting_ns)?.sample;
    sample.registers = [0; 4];
    sample::send_without_stack(sample)
}

#[inline(always)]
fn pick<'a>(process: &mut Process, hold: &Ended, waiting_ns: u64) -> Option<&'a mut Buffer> {
    matches!(hold.release.stacks, Stacks::InKernel | Stacks::Inside).then_some(())?;
    let weight = sample::pick(
        process,
        Registers::current().place(),
        waiting_ns,
        RATE,
        hold.until,
    );
    (weight != 0).then(|| describe(process, hold, weight))?
}

#[inline(never)]
fn describe<'a>(process: &Process, hold: &Ended, waiting_ns: u64) -> Option<&'a mut Buffer> {
    let buffer = sample::begin(Moment::Released, process)?;
    describe_hold(&mut buffer.sample, hold, waiting_ns);
    if hold.release.stacks == Stacks::InKernel {
        sample::add_kernel_stack(&mut buffer.sample);
    }
    Some(buffer)
}

#[inline(always)]
pub fn describe_hold(sample: &mut Sample, hold: &Ended, waiting: u64) {
    (sample.at, sample.duration) = (hold.from, hold.until - hold.from);
    (sample.waiters, sample.weight, sample.count) = (hold.waiters, 1, 1);
    sample.locks[0] = Involved {
        source: hold.release.source,
        held: 1,
        lock: hold.release.lock,
        address: hold.release.address,
        waiting,
    };
}
