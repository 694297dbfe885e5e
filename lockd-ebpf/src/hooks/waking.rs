//! Hook in: `sched_waking`, which runs in the thread that does the waking. Data out: how long each
//! contended hold was, what happened to its holder, and where that was.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::wait::State;

use crate::kernel::task::Task;
use crate::sleeps::{self, Release, Stacks};
use crate::sources::{self, Source, each_source};
use crate::state::{cost, processes, threads};

#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) {
    cost::of_hook(|| _ = waking(Task(context.arg(0)), context.as_ptr() as u64));
}

#[inline(always)]
fn waking(woken: Task, context: u64) -> Option<()> {
    let process = processes::traced(woken).filter(|process| process.has_locks != 0)?;
    let sleeper =
        threads::known(process, woken.tid()).filter(|thread| thread.wait.is(State::Asleep))?;
    let counts = sources::slept_on(process.image, sleeper)?;
    let awaited = sleeper.awaited;
    let mut release = Release {
        source: awaited.source,
        stacks: Stacks::NoRelease,
        lock: awaited.lock,
        address: awaited.address,
    };
    // A timeout is no release, whatever the task that it has interrupted was doing.
    if !Task::current().is_interrupted(context) {
        each_source!(process.sources, |S| if release.source == S::ID {
            S::wake(process, sleeper, counts, &mut release);
        });
    }
    sleeps::wake(process, counts, &mut release, &mut sleeper.wait);
    Some(())
}
