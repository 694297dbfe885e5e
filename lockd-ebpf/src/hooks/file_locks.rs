//! Hook in: each call that takes, is refused or gives up a lock on a file. Data out: what the thread
//! holds and has been refused, for the sources that see [polled](crate::sleeps::polled) locks.
//!
//! These programs can be preempted, so they use no working space of a CPU's.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::polled::FCNTL;

use crate::kernel::bpf::{self, field};
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::sleeps::polled;
use crate::sources::{Source, each_source};
use crate::state::{cost, processes, threads};

const F_WRLCK: u8 = 1;
const F_UNLCK: u8 = 2;
const EAGAIN: i32 = 11;

#[btf_tracepoint(function = "posix_lock_inode")]
fn posix_lock_inode(context: BtfTracePointContext) {
    let file = bpf::blur(context.arg(0)) | FCNTL;
    cost::of_hook(|| _ = note(file, bpf::blur(context.arg(1)), context.arg(2)));
}

#[btf_tracepoint(function = "flock_lock_inode")]
fn flock_lock_inode(context: BtfTracePointContext) {
    let file = bpf::blur(context.arg(0));
    cost::of_hook(|| _ = note(file, bpf::blur(context.arg(1)), context.arg(2)));
}

#[inline(always)]
fn note(file: u64, request: u64, result: i32) -> Option<()> {
    let task = Task::current();
    let process = processes::watched(task.pid()).filter(|_| !task.is_exiting())?;
    let thread = threads::current(process, task.tid())?;
    let (own, now) = (&mut thread.polled, bpf::now());
    if result == -EAGAIN {
        (own.refused, own.refused_at, own.slept_before) = (file, now, task.sleeps());
    }
    (result == 0).then_some(())?;
    let sort: u8 = field(request, setting!(offsets.file_lock_type));
    let start: u64 = field(request, setting!(offsets.file_lock_start));
    let covers = start <= own.start && own.start <= field(request, setting!(offsets.file_lock_end));
    own.grants += u64::from(sort != F_UNLCK);
    if sort != F_UNLCK && own.refused == file {
        own.refused = 0;
    }
    if sort == F_WRLCK {
        polled::take(process, thread, file, start, now);
        each_source!(process.sources, |S| S::locked_file(process, file));
    } else if own.held == file && covers {
        polled::let_go(process, own, now);
    }
    Some(())
}
