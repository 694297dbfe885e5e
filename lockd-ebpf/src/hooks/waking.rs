//! Hook in: `sched_waking`, which runs in the thread that does the waking. Data out: how long each
//! contended hold was, what happened to its holder, and where that was. And who woke each thread.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::wait::State;

use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{self, Release, Stacks};
use crate::sources::{self, Source, each_source};
use crate::state::{cost, processes, threads};

#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) {
    cost::of_hook(|| _ = waking(Task(context.arg(0)), context.as_ptr() as u64));
}

#[inline(always)]
fn waking(woken: Task, context: u64) -> Option<()> {
    let (process, waker) = (processes::traced(woken)?, Task::current());
    let is_sibling = waker.host_pid() == woken.host_pid();
    (is_sibling || process.has_locks != 0).then_some(())?;
    let sleeper = threads::known(process, woken.tid())?;
    // A timeout is no release, whatever the task that it has interrupted was doing.
    let is_release = !waker.is_interrupted(context);
    if is_sibling && is_release && sleeper.call == setting!(calls.futex) {
        (sleeper.wakers).note(Registers::of(woken).stack_pointer(), waker.tid());
    }
    (process.has_locks != 0 && sleeper.wait.is(State::Asleep)).then_some(())?;
    let counts = sources::slept_on(process.image, sleeper)?;
    let awaited = sleeper.awaited;
    let mut release = Release {
        source: awaited.source,
        stacks: Stacks::NoRelease,
        lock: awaited.lock,
        address: awaited.address,
    };
    if is_release {
        each_source!(process.sources, |S| if release.source == S::ID {
            S::wake(process, sleeper, counts, &mut release);
        });
    }
    sleeps::wake(process, counts, &mut release, &mut sleeper.wait);
    Some(())
}
