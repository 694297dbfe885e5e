//! Sleeps on the kernel's mutexes and reader-writer semaphores.

mod functions;

use anyhow::Result;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::kernel_lock::{ID, INODE, MMAP_LOCK, MUTEX, SORT};

use self::functions::{CONTROL, Functions};
use super::context::Context;
use super::sleeps::{self, Locks, SleepSource};
use super::source::{Definition, RawStack, Source};
use super::survey::ByKernel;
use crate::bpf::{Object, Programs, Reach, Types};
use crate::model::{Guards, Kind, Trace};

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "kernel_lock",
        reach: Reach::Selected,
        requires,
        tracepoints: &["sched_waking", "contention_end", "contention_begin"],
        others: &[CONTROL],
        maps: |_| Vec::new(),
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: Some(|| Box::new(ByKernel(ID))),
    capacities: |_| Vec::new(),
    start,
};

fn requires(types: &Types) -> Result<(), String> {
    match types.tracepoint_arguments("contention_begin") {
        Some(_) => Ok(()),
        None => {
            Err("this kernel has no contention_begin tracepoint; it came with Linux 5.19".into())
        }
    }
}

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    Ok(SleepSource::start(
        ID,
        KernelLocks(Functions::take(object)?),
    ))
}

struct KernelLocks(Functions);

impl Locks for KernelLocks {
    /// Every program meets these locks for a moment, as it starts its threads.
    const LEAST_WAIT_NS: u64 = 20_000_000;

    /// The kernel function that waits.
    type Clue = String;

    fn clue_from(&mut self, _: &mut Context, _: u64, trace: &Trace) -> Option<String> {
        self.0.innermost(trace)
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        counts: &SleepCounts,
        function: Option<&String>,
    ) -> Option<(String, Kind)> {
        let (name, guards) = match key & SORT {
            MMAP_LOCK => ("mmap_lock".into(), Guards::MemoryMap),
            INODE => {
                let file = sleeps::file_name(counts);
                (
                    format!("inode of {}", file.as_deref().unwrap_or("a file")),
                    Guards::Inode,
                )
            }
            _ => (
                function.map_or("unknown", String::as_str).into(),
                Guards::Kernel,
            ),
        };
        let label = if key & SORT == MUTEX {
            "kernel_mutex"
        } else {
            "kernel_rwsem"
        };
        Some((name, Kind::slept_on(label, guards)))
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        if stack.kernel.is_empty() {
            return native;
        }
        let frames = self.0.locate(cx.image(), stack.kernel);
        frames.into_iter().chain(native.iter().cloned()).collect()
    }
}
