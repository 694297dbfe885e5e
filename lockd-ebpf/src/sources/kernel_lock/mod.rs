//! Sleeps on the kernel's own locks.
//!
//! | Hook in | Data out |
//! |---|---|
//! | `contention_begin`, `contention_end` | Which lock's slow path a thread is in |
//! | The shared switch, wake-up and survey | Its sleeps there, and who ends them |
//!
//! A wait that a signal can end is left out: that is how readers of a terminal or a socket idle.

mod symbols;

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::process::Process;
use lockd_common::sleeps::{SharedLock, SleepCounts, key};
use lockd_common::source::SourceId;
use lockd_common::sources::kernel_lock::{ID, INODE, MMAP_LOCK, MUTEX, SEMAPHORE, SORT};
use lockd_common::survey::{Activity, Sighting};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf::{self, field};
use crate::kernel::file;
use crate::kernel::maps::borrow;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::sleeps::{self, Release, Stacks, table};
use crate::state::{cost, processes, threads};

/// Two of the tracepoint's flags. A mutex has both while it spins before a sleep.
const IS_SPINNING: u32 = 1;
const IS_MUTEX: u32 = 32;

pub struct KernelLocks;

impl Source for KernelLocks {
    const ID: SourceId = ID;

    const IS_UNINTERRUPTIBLE: bool = true;

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        if thread.sources.kernel_lock.lock == 0 {
            return false;
        }
        let lock = key_of(process, thread, Task::current());
        table::await_lock(process, thread, lock)
            .is_some_and(|counts| sleeps::begin(process, thread, counts, 0, false))
    }

    #[inline(always)]
    fn wake(_: &mut Process, _: &Thread, _: &mut SleepCounts, release: &mut Release) {
        release.stacks = Stacks::InKernel;
    }

    #[inline(always)]
    fn sighted(process: &mut Process, task: Task, sighting: &mut Sighting) -> u64 {
        let thread = (sighting.activity != Activity::Asleep as u32)
            .then(|| threads::known(process, sighting.tid));
        let thread = thread
            .flatten()
            .filter(|thread| thread.sources.kernel_lock.lock != 0);
        thread.map_or(0, |thread| key_of(process, thread, task))
    }
}

/// The spin lock that this CPU waits for. Its end has no flags to be told by.
#[map]
static SPINNING_ON: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Spin locks come here too, from any context, and leave at once.
#[btf_tracepoint(function = "contention_begin")]
fn contention_begin(context: BtfTracePointContext) {
    cost::of_hook(|| _ = begin(context.arg(0), context.arg(1)));
}

#[inline(always)]
fn begin(lock: u64, flags: u32) -> Option<()> {
    *borrow(SPINNING_ON.get_ptr_mut(0))? =
        lock * u64::from(flags & (IS_SPINNING | IS_MUTEX) == IS_SPINNING);
    let task = Some(Task::current()).filter(|_| flags & IS_SPINNING == 0)?;
    let process = processes::watched(task.pid())
        .filter(|process| process.sources & u64::from(ID.bit()) != 0 && !task.is_exiting())?;
    let own = &mut threads::current(process, task.tid())?.sources.kernel_lock;
    (own.lock, own.is_mutex) = (lock, (flags & IS_MUTEX).into());
    Some(())
}

#[btf_tracepoint(function = "contention_end")]
fn contention_end(context: BtfTracePointContext) {
    cost::of_hook(|| _ = end(context.arg(0)));
}

#[inline(always)]
fn end(lock: u64) -> Option<()> {
    (core::mem::take(borrow(SPINNING_ON.get_ptr_mut(0))?) != lock).then_some(())?;
    let task = Task::current();
    let own = &mut threads::known(processes::watched(task.pid())?, task.tid())?
        .sources
        .kernel_lock;
    (own.lock == lock).then(|| own.lock = 0)
}

/// That of the lock whose slow path the thread is in. Its entry is made if need be.
#[inline(never)]
fn key_of(process: &mut Process, thread: &Thread, task: Task) -> u64 {
    let address = thread.sources.kernel_lock.lock & !SORT;
    let sort = sort_of(address, thread, task);
    if let Some(counts) = table::counts_made_if_need_be(process, key(ID, address | sort))
        && sort != MMAP_LOCK
        && counts.shared.inode == 0
    {
        // No file system has this number.
        let (device, inode, offset) = (u64::MAX, address, 0);
        counts.shared = SharedLock {
            device,
            inode,
            offset,
        };
        if sort == INODE {
            file::copy_name_of_inode(inode_around(address), &mut counts.file_name);
        }
    }
    key(ID, address | sort)
}

#[inline(always)]
fn inode_around(address: u64) -> u64 {
    address.wrapping_sub(setting!(offsets.inode_rwsem).into())
}

#[inline(never)]
fn sort_of(address: u64, thread: &Thread, task: Task) -> u64 {
    let (memory, inode) = (task.memory(), inode_around(address));
    let sort = if thread.sources.kernel_lock.is_mutex != 0 {
        MUTEX
    } else if address.wrapping_sub(memory) == setting!(offsets.mm_mmap_lock).into() {
        MMAP_LOCK
    } else if field::<u64>(inode, setting!(offsets.inode_host)) == inode {
        // An inode's own page cache points back at it.
        INODE
    } else {
        SEMAPHORE
    };
    bpf::opaque(sort as usize) as u64
}
