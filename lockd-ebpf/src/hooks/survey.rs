//! Hook in: none. The daemon runs this for each task. Data out: a [`Sighting`] of each watched thread.
//!
//! It reads no memory of a process, since that can block. It can be preempted, so it uses no working
//! space of a CPU's.

use aya_ebpf::helpers::generated::bpf_seq_write;
use lockd_common::process::{ANNOUNCED, Process};
use lockd_common::source::SourceId;
use lockd_common::survey::{Activity, Sighting};

use crate::kernel::bpf;
use crate::kernel::task::{Registers, Task};
use crate::sources::{Source, each_source};
use crate::state::{processes, threads};

/// The context has the iterator's own record, which starts with its output, and then a task or null.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
extern "C" fn survey(context: u64) -> i32 {
    let task = Task(bpf::typed_field(context, 8));
    if task.0 != 0
        && let Some(process) = processes::watched(task.pid())
        && !task.is_exiting()
        // Its waiters are woken only to die, which must not pass for the end of a hang.
        && !task.is_doomed()
    {
        let mut sighting = Sighting::default();
        look(process, task, &mut sighting);
        explain(process, task, &mut sighting);
        let output: u64 = bpf::typed_field(bpf::typed_field(context, 0), 0);
        let (bytes, length) = (&raw const sighting, size_of::<Sighting>() as u32);
        // SAFETY: the helper reads no more than it is told.
        unsafe { bpf_seq_write(output as _, bytes.cast(), length) };
    }
    0
}

/// Field by field, since the stack has no room for a second copy.
#[inline(never)]
fn look(process: &Process, task: Task, sighting: &mut Sighting) {
    let registers = Registers::of(task);
    sighting.image = process.image;
    sighting.parent = process.parent;
    sighting.code_pages = task.code_pages();
    sighting.tid = task.tid();
    sighting.outer = task.outer_tid();
    sighting.activity = bpf::opaque(task.activity() as usize) as u32;
    sighting.call = registers.call();
    sighting.switches = task.switches();
    sighting.runtime_ns = task.runtime_ns();
    sighting.arguments = registers.arguments();
    sighting.registers = registers.for_unwinding();
    sighting.thread_pointer = task.thread_pointer();
    sighting.general = registers.hash();
    sighting.task = registers.task();
    sighting.away_ns = task.away_ns();
    sighting.is_announced = (process.flags & ANNOUNCED) as u16;
    sighting.is_traced = (process.traced_since != 0).into();
}

/// Adds what the trace and the sources know of the thread's sleep.
#[inline(always)]
fn explain(process: &mut Process, task: Task, sighting: &mut Sighting) {
    if process.traced_since != 0
        && let Some(thread) = threads::known(process, sighting.tid)
    {
        sighting.off_since = thread.off_since;
        sighting.wakers = thread.wakers;
        sighting.counted = thread.awaited.lock;
        sighting.is_counted_lock = thread.awaited.is_lock.into();
        sighting.counted_by =
            SourceId(thread.awaited.source.0 * u32::from(thread.awaited.lock != 0));
    }
    if sighting.activity != Activity::Running as u32 {
        each_source!(process.sources, |S| if sighting.awaited == 0 {
            sighting.awaited = S::sighted(process, task, sighting);
        });
    }
}
