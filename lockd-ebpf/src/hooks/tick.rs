//! Hook in: timer interrupts. Data out: the stacks of running threads, and what the sources count of them.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::process::Process;
use lockd_common::samples::Moment;
use lockd_common::settings::ABSENT;
use lockd_common::shares::{part, share};
use lockd_common::source::SourceId;
use lockd_common::thread::Thread;

use super::switch;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};
use crate::sample;
use crate::sources::{self, Source, each_source};
use crate::state::incoming::incoming;
use crate::state::{cost, processes};

/// How many stacks are taken in a second, in one file's code.
const RATE: u64 = 128;

#[map]
static LAST_TICK: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// The scheduler's own tick is such a timer, so running threads are sampled with no new interrupt.
#[btf_tracepoint(function = "hrtimer_expire_entry")]
fn hrtimer_expire_entry(context: BtfTracePointContext) {
    // The tick is a hard timer. Those that end sleeps keep step with the program, and would bias
    // the samples.
    let is_hard = setting!(offsets.hrtimer_is_hard);
    if is_hard == ABSENT || bpf::typed_field::<u8>(context.arg(0), is_hard) != 0 {
        cost::of_hook(|| _ = tick());
    }
}

#[inline(always)]
fn tick() -> Option<()> {
    let (last, now) = (maps::borrow(LAST_TICK.get_ptr_mut(0))?, bpf::now());
    let period = u64::from(setting!(tick_ns));
    let interval = Some(now.wrapping_sub(*last)).filter(|&interval| interval >= period / 2)?;
    *last = now;
    // It may have broken into the end of a switch.
    let (task, incoming) = (Task::current(), incoming()?);
    (incoming.is_busy | (incoming.weight * incoming.has_run) == 0).then_some(())?;
    let process = processes::traced(task)?;
    let thread = switch::inspect(process, task, now)?;
    let (interval, mut needs_stack) = (interval.min(period), false);
    each_source!(process.sources, |S| {
        if thread.awaited.source == SourceId::NONE {
            needs_stack |= S::explain_running(process, thread, interval);
        }
    });
    (thread.ticked_at, thread.is_uninterruptible) = (now, 0);
    sample_running(process, thread, now, interval, needs_stack)
}

#[inline(never)]
fn sample_running(
    process: &mut Process,
    thread: &mut Thread,
    now: u64,
    interval: u64,
    needs_stack: bool,
) -> Option<()> {
    let may_hold = now < process.contended.until;
    (thread.holding | thread.awaited.is_lock != 0 || may_hold).then_some(())?;
    let place = !Registers::current().file();
    // A tick that comes a little early is of the same group.
    let period = u64::from(setting!(tick_ns));
    let weight = part(
        sample::pick(process, place, period, RATE, now),
        share(interval, period),
    );
    (weight != 0 || needs_stack).then_some(())?;
    let buffer = sources::describe(Moment::Running, process, thread)?;
    (
        buffer.sample.at,
        buffer.sample.duration,
        buffer.sample.weight,
    ) = (now, interval, weight);
    // Whoever holds a lock that no one wants is not to blame.
    let wanted = (buffer.sample.locks.iter()).fold(0, |any, lock| any | lock.waiting);
    (wanted != 0 || thread.awaited.is_lock != 0 || may_hold).then_some(())?;
    thread.sampled_at = now;
    sample::send_with_stack(process, buffer)
}
