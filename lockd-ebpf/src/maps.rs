//! The maps, and the ways into them. Whatever finds no room is counted.

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST, BPF_RB_AVAIL_DATA};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, LruHashMap, PerCpuArray, RingBuf};
use lockd_common::arena::Live;
use lockd_common::futex::FutexCounts;
use lockd_common::maps::{
    Image, LAUNCHER, LockCounts, LockId, LockKey, Loss, Process, Thread, ThreadKey,
};
use lockd_common::settings::Settings;

use crate::bpf;
use crate::holder::Stall;

// The daemon sets the sizes of these. The two largest take memory as they fill, which is safe since
// no program adds more than one entry to them before the kernel can refill its reserve.
#[map]
pub static PROCESSES: HashMap<u32, Process> = HashMap::with_max_entries(1, 0);
#[map]
pub static THREADS: HashMap<ThreadKey, Thread> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static LOCKS: HashMap<LockKey, LockCounts> = HashMap::with_max_entries(1, 0);
#[map]
pub static FUTEXES: HashMap<LockKey, FutexCounts> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// How many of an image's futexes the daemon has removed. Only the daemon writes here.
#[map]
pub static EVICTED: HashMap<Image, u64> = HashMap::with_max_entries(1, 0);
#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

/// By a lock's address. Only recent stalls matter, so the oldest may go.
#[map]
pub static STALLS: LruHashMap<LockKey, Stall> = LruHashMap::with_max_entries(1, 0);
/// The futexes that the daemon knows to be locks without an owner word. Only it writes here.
#[map]
pub static OWNERLESS: HashMap<LockKey, u8> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static LOSSES: PerCpuArray<u64> = PerCpuArray::with_max_entries(Loss::ALL.len() as u32, 0);
#[map]
pub static LAST_TICK: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

// Working space for the programs at switches, wake-ups and timers, which run with interrupts off.
#[map]
pub static SCRATCH: PerCpuArray<Live> = PerCpuArray::with_max_entries(1, 0);
#[map]
pub static STACK: PerCpuArray<crate::sample::Buffer> = PerCpuArray::with_max_entries(1, 0);
/// The state of a loop. On the stack, the verifier would follow its value round by round.
#[map]
pub static CHOICE: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Zeros to make new entries from.
#[map]
static BLANK: PerCpuArray<[u64; 128]> = PerCpuArray::with_max_entries(1, 0);

#[unsafe(no_mangle)]
// SAFETY: zeros are valid settings.
pub static SETTINGS: Global<Settings> = Global::new(unsafe { core::mem::zeroed() });

/// One field of the settings. The read is volatile, since the daemon replaces the zeros above.
macro_rules! setting {
    ($($path:tt)+) => {
        // SAFETY: `Global` is transparent.
        unsafe { (&raw const (*(&raw const $crate::maps::SETTINGS).cast::<lockd_common::settings::Settings>()).$($path)+).read_volatile() }
    };
}
pub(crate) use setting;

/// Borrows a map's value.
///
/// Other CPUs may use it at the same time. So a count that they share is added to atomically, and
/// any other shared word is only replaced whole, where the last writer may win. The kernel keeps a
/// value's memory valid until the program returns.
#[inline(always)]
pub fn borrow<'a, T>(value: Option<*mut T>) -> Option<&'a mut T> {
    // SAFETY: as above.
    value.map(|value| unsafe { &mut *value })
}

/// A value of all zeros, for one of the layouts of `lockd_common::maps`.
#[inline(always)]
pub fn blank<'a, T: Copy>() -> Option<&'a T> {
    const { assert!(size_of::<T>() <= size_of::<[u64; 128]>()) };
    // SAFETY: it is large enough, nothing writes to it, and the layouts are made of integers.
    BLANK.get_ptr(0).map(|zeros| unsafe { &*zeros.cast() })
}

/// Counts a loss. Returns whether it is the first of its kind on this CPU, and so worth a log line.
#[inline(always)]
pub fn lose(loss: Loss) -> bool {
    borrow(LOSSES.get_ptr_mut(loss as u32)).is_some_and(|count| bpf::add(count, 1) == 0)
}

/// Whether less than so many quarters of the ring are in use.
#[inline(always)]
pub fn ring_is_below(quarters: u64) -> bool {
    EVENTS.query(BPF_RB_AVAIL_DATA.into()) < u64::from(setting!(ring_bytes)) / 4 * quarters
}

#[inline(always)]
pub fn watched<'a>(pid: u32) -> Option<&'a mut Process> {
    if pid == 0 {
        return None;
    }
    borrow(PROCESSES.get_ptr_mut(pid)).filter(|process| process.flags & LAUNCHER == 0)
}

/// The state of a thread, if it has any from this image.
#[inline(always)]
pub fn known_thread<'a>(process: &Process, tid: u32) -> Option<&'a mut Thread> {
    let key = ThreadKey {
        pid: process.image.pid as u32,
        tid,
    };
    borrow(THREADS.get_ptr_mut(key)).filter(|thread| thread.image_since == process.image.since)
}

/// The state of a running thread, made if need be.
#[inline(always)]
pub fn thread<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    known_thread(process, tid).or_else(|| new_thread(process, tid))
}

/// Drops the state of a thread that has exited.
#[inline(always)]
pub fn forget_thread(process: &mut Process, tid: u32) {
    let pid = process.image.pid as u32;
    if known_thread(process, tid).is_some() && THREADS.remove(ThreadKey { pid, tid }).is_ok() {
        bpf::add(&mut process.threads, u64::MAX);
    }
}

#[inline(never)]
fn new_thread<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    let key = ThreadKey {
        pid: process.image.pid as u32,
        tid,
    };
    if process.threads >= setting!(shares.threads).into()
        || THREADS.insert(key, blank::<Thread>()?, 0).is_err()
    {
        lose(Loss::Threads);
        return None;
    }
    claim_thread(process, key)
}

/// The state of a thread that the kernel programs have not met. The thread may be running on
/// another CPU, so an entry that it makes meanwhile is left alone.
#[inline(always)]
pub fn unmet_thread<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    let pid = process.image.pid as u32;
    if process.threads >= setting!(shares.threads).into() {
        lose(Loss::Threads);
        return None;
    }
    let key = ThreadKey { pid, tid };
    THREADS
        .insert(key, blank::<Thread>()?, BPF_NOEXIST.into())
        .ok()?;
    claim_thread(process, key)
}

#[inline(always)]
fn claim_thread<'a>(process: &mut Process, key: ThreadKey) -> Option<&'a mut Thread> {
    let thread = borrow(THREADS.get_ptr_mut(key))?;
    bpf::add(&mut process.threads, 1);
    thread.image_since = process.image.since;
    thread.on_since = process.image.since;
    Some(thread)
}

/// The counts of a class, made if need be.
#[inline(never)]
pub fn counts<'a>(process: &mut Process, lock: LockId) -> Option<&'a mut LockCounts> {
    let key = LockKey {
        image: process.image,
        lock: lock.0.into(),
    };
    borrow(LOCKS.get_ptr_mut(key)).or_else(|| {
        if process.locks < setting!(shares.locks).into()
            && LOCKS
                .insert(key, blank::<LockCounts>()?, BPF_NOEXIST.into())
                .is_ok()
        {
            bpf::add(&mut process.locks, 1);
        }
        let counts = borrow(LOCKS.get_ptr_mut(key));
        if counts.is_none() {
            lose(Loss::Locks);
        }
        counts
    })
}
