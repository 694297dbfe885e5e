//! Sleeps on System V semaphores. One is a lock if [peers](Wakes) hand it on.
//!
//! | Hook in | Data out |
//! |---|---|
//! | The shared switch | Sleeps by semaphore |
//! | The shared wake-up | Who wakes them, and for a lock its holds |

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use lockd_common::process::Process;
use lockd_common::sleeps::{SharedLock, SleepCounts, Wakes};
use lockd_common::source::SourceId;
use lockd_common::sources::sysv_semaphore::{ID, key, set_in};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf::{self, field};
use crate::kernel::maps;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{self, Release, Stacks, table};
use crate::state::{processes, threads};

/// The daemon sets its size.
#[map]
static SEMAPHORES: LruHashMap<SharedLock, Wakes> = LruHashMap::with_max_entries(1, 0);
/// The numbers of the two calls.
#[unsafe(no_mangle)]
static SEMOP: Global<u32> = Global::new(0);
#[unsafe(no_mangle)]
static SEMTIMEDOP: Global<u32> = Global::new(0);

pub struct SysvSemaphores;

impl Source for SysvSemaphores {
    const ID: SourceId = ID;

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        is_lock_call(thread.call) && begin(process, thread).unwrap_or(false)
    }

    #[inline(always)]
    fn wake(_: &mut Process, sleeper: &Thread, counts: &mut SleepCounts, release: &mut Release) {
        if count_waker(counts.shared, sleeper.awaited.lock) == Some(true) {
            release.stacks = Stacks::Inside;
        }
    }
}

#[inline(always)]
fn is_lock_call(call: i32) -> bool {
    (call as u32 == SEMOP.load()) | (call as u32 == SEMTIMEDOP.load())
}

#[inline(always)]
fn wakes<'a>(semaphore: SharedLock) -> Option<&'a mut Wakes> {
    maps::borrow(SEMAPHORES.get_ptr_mut(semaphore))
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread) -> Option<bool> {
    let registers = Registers::current();
    // An operation starts with the semaphore's number.
    let number = bpf::user(registers.argument::<1>())?;
    let lock = key(registers.argument::<0>() as u32, number);
    let totals = table::await_lock(process, thread, lock)?;
    if totals.shared.inode == 0 {
        let namespaces = field(Task::current().0, setting!(offsets.task_nsproxy));
        totals.shared = SharedLock {
            device: field(namespaces, setting!(offsets.nsproxy_ipc_ns)),
            inode: lock,
            offset: 0,
        };
    }
    let slept_on = &mut thread.sources.sysv_semaphore.slept_on;
    if slept_on[0] != lock {
        *slept_on = [lock, slept_on[0]];
    }
    let is_lock = wakes(totals.shared).is_some_and(|wakes| wakes.is_handed_on());
    thread.awaited.is_lock = is_lock.into();
    Some(sleeps::begin(process, thread, totals, 0, false))
}

/// The current task wakes a sleeper. Returns whether it has let go of a lock.
#[inline(never)]
fn count_waker(semaphore: SharedLock, lock: u64) -> Option<bool> {
    let (task, registers) = (Task::current(), Registers::current());
    let is_its_set = registers.argument::<0>() as u32 == set_in(lock);
    // With `SEM_UNDO`, a process lets go as it exits.
    ((is_lock_call(registers.call()) & is_its_set) | task.is_exiting()).then_some(())?;

    let wakes = wakes(semaphore).or_else(|| {
        let _ = SEMAPHORES.insert(semaphore, maps::blank::<Wakes>()?, BPF_NOEXIST.into());
        wakes(semaphore)
    })?;
    let waker = processes::watched(task.pid()).and_then(|own| threads::known(own, task.tid()));
    let is_peer = waker.is_some_and(|waker| {
        let [latest, earlier] = waker.sources.sysv_semaphore.slept_on;
        (latest == lock) | (earlier == lock)
    });
    bpf::add(&mut wakes.all, 1);
    bpf::add(&mut wakes.by_peers, is_peer.into());
    Some(bpf::opaque(wakes.is_handed_on().into()) != 0)
}
