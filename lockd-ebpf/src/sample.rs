//! Hook in: a timer interrupt, a switch or a release, of a thread that holds or awaits a lock. Data
//! out: a limited number of stacks, each with the weight that makes their sum unbiased.

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::bpf_get_prandom_u32;
use lockd_common::arena::{HELD_SLOTS, address_of};
use lockd_common::futex::{Futex, Shape};
use lockd_common::maps::{Loss, OWNED, Process, Sampler, Thread};
use lockd_common::samples::{
    Involved, LEAVING, RELEASED, RESUMED, RUNNING, SPUN, STACK_BYTES, Sample,
};

use crate::maps::{self, EVENTS, STACK, setting};
use crate::task::{Registers, Task};
use crate::{arena, bpf, futex, holder};

const PAGE: usize = 4096;
/// How many events of each second are all taken. Of the next as many, half are; then a third.
const HOLDERS: u64 = 48;
const WAITERS: u64 = 16;
const TICKS: u64 = 32;
/// A release is sure to be taken if it ends this much waiting. That doubles with every so many
/// that are taken in a second.
const RELEASE_WORTH_NS: u64 = 100_000;
const RELEASES: u64 = 8;

#[repr(C)]
pub struct Buffer {
    sample: Sample,
    /// A page longer than is ever filled, which the verifier can see.
    stack: [u8; STACK_BYTES + PAGE],
}

/// Zero to skip this event, or else the inverse of the chance that it had.
#[inline(always)]
fn pick(sampler: &mut Sampler, all_taken: u64, now: u64) -> u64 {
    start_second(sampler, now);
    let weight = bpf::opaque((bpf::add(&mut sampler.events, 1) / all_taken) as usize + 1) as u64;
    if random().checked_rem(weight) == Some(0) {
        weight
    } else {
        0
    }
}

/// Zero to skip a release, or else the waiting that it stands for. Its chance follows the waiting
/// that it ends, so a rare slow holder is not lost among quick ones.
#[inline(always)]
fn pick_by_waiting(sampler: &mut Sampler, waiting_ns: u64, now: u64) -> u64 {
    start_second(sampler, now);
    let worth = RELEASE_WORTH_NS << (sampler.events / RELEASES).min(15);
    if (random() * worth) >> u32::BITS >= waiting_ns {
        return 0;
    }
    bpf::add(&mut sampler.events, 1);
    waiting_ns.max(worth)
}

#[inline(always)]
fn start_second(sampler: &mut Sampler, now: u64) {
    if now.saturating_sub(sampler.since) > 1_000_000_000 {
        *sampler = Sampler {
            since: now,
            events: 0,
        };
    }
}

/// 32 random bits.
#[inline(always)]
fn random() -> u64 {
    // SAFETY: it has no preconditions.
    unsafe { bpf_get_prandom_u32() }.into()
}

#[inline(always)]
fn holds(thread: &Thread) -> bool {
    thread.held_count | thread.owned[0].futex != 0
}

/// `naming` takes the stack whether it is picked or not.
#[inline(never)]
pub fn leaving(process: &mut Process, thread: &mut Thread, next: Task, naming: bool) -> Option<()> {
    let awaits_a_lock = thread.waiting_for != 0
        || (thread.futex != 0 && Futex(thread.futex).shape() != Shape::Other);
    let weight = match (holds(thread), awaits_a_lock) {
        (true, _) => pick(&mut process.holder_sampler, HOLDERS, thread.off_since),
        (false, true) => pick(&mut process.waiter_sampler, WAITERS, thread.off_since),
        (false, false) => 0,
    };
    if weight == 0 && !naming {
        return None;
    }
    let buffer = begin(LEAVING, process, thread, Task::current())?;
    (buffer.sample.at, buffer.sample.weight, buffer.sample.cause) =
        (thread.off_since, weight, thread.cause.into());
    next.describe(&mut buffer.sample.next);
    send_with_stack(process, buffer)?;
    thread.sampled = weight;
    Some(())
}

#[inline(never)]
pub fn resumed(process: &mut Process, thread: &Thread, task: Task) -> Option<()> {
    let sample = &mut begin(RESUMED, process, thread, task)?.sample;
    (sample.at, sample.duration) = (
        thread.off_since,
        thread.on_since.saturating_sub(thread.off_since),
    );
    EVENTS
        .output::<Sample>(sample, BPF_RB_NO_WAKEUP.into())
        .ok()
}

#[inline(never)]
pub fn running(process: &mut Process, thread: &Thread, now: u64, interval: u64) -> Option<()> {
    if !holds(thread) && thread.waiting_for == 0 {
        return None;
    }
    let weight = Some(pick(&mut process.tick_sampler, TICKS, now)).filter(|&weight| weight != 0)?;
    let buffer = begin(RUNNING, process, thread, Task::current())?;
    (
        buffer.sample.at,
        buffer.sample.duration,
        buffer.sample.weight,
    ) = (now, interval, weight);
    if thread.held_count != 0 {
        arena::count_waiters(process, &mut buffer.sample);
    }
    // Whoever holds a lock that no one wants is not to blame.
    let wanted = buffer
        .sample
        .locks
        .iter()
        .fold(0, |any, lock| any | lock.waiting);
    if wanted == 0 && thread.waiting_for == 0 {
        None
    } else {
        send_with_stack(process, buffer)
    }
}

/// The current thread has ended a hold of `futex`, in which others waited for `waiting_ns` in all.
#[inline(never)]
pub fn released(process: &mut Process, futex: Futex, waiting_ns: u64, now: u64) -> Option<()> {
    let waiting = pick_by_waiting(&mut process.release_sampler, waiting_ns, now);
    let buffer = maps::borrow(STACK.get_ptr_mut(0)).filter(|_| waiting != 0)?;
    let sample = &mut buffer.sample;
    (sample.event, sample.image, sample.at) = (RELEASED, process.image, now);
    (sample.weight, sample.count) = (1, 1);
    sample.locks[0] = Involved {
        lock: futex.0,
        address: futex.0,
        held: 1,
        waiting,
    };
    send_with_stack(process, buffer)
}

/// Reports the stretch of spin that the current thread has gathered, if any. A uprobe can be
/// interrupted, so this does without the shared buffer.
#[inline(never)]
pub fn spun(process: &Process, thread: &mut Thread) -> Option<()> {
    let from =
        Some(core::mem::take(&mut thread.spin.from)).filter(|&from| from != 0 && has_room())?;
    let mut entry = EVENTS.reserve::<Sample>(0)?;
    // SAFETY: it is made of integers, and the daemon reads only those that are set here.
    let sample = unsafe { entry.assume_init_mut() };
    (sample.event, sample.image, sample.at, sample.duration) = (
        SPUN,
        process.image,
        from,
        thread.spin.until.saturating_sub(from),
    );
    (sample.count, sample.locks[0].address) = (1, thread.spin.address);
    Task::current().describe(&mut sample.thread);
    entry.submit(BPF_RB_NO_WAKEUP.into());
    Some(())
}

/// Samples keep to a quarter of the ring, so that they cannot push out counts.
#[inline(always)]
fn has_room() -> bool {
    let room = maps::ring_is_below(1);
    if !room {
        maps::lose(Loss::Stacks);
    }
    room
}

#[inline(never)]
fn begin<'a>(event: u64, process: &Process, thread: &Thread, task: Task) -> Option<&'a mut Buffer> {
    let buffer = maps::borrow(STACK.get_ptr_mut(0))?;
    let sample = &mut buffer.sample;
    (sample.event, sample.image, sample.count) = (event, process.image, 0);
    sample.locks.iter_mut().for_each(|lock| lock.waiting = 0);
    task.describe(&mut sample.thread);
    let awaited = if thread.futex != 0 {
        thread.futex
    } else {
        thread.waiting_for.into()
    };
    if awaited != 0 {
        involve(
            sample,
            Involved {
                lock: awaited,
                address: thread.waiting_at,
                held: 0,
                waiting: 0,
            },
        );
    }
    bpf::repeat(thread.held_count.min(HELD_SLOTS as u64) as usize, |slot| {
        let (lock, mark) = holder::held_lock(thread, slot)?;
        let waiting = if event == RESUMED {
            holder::waiting_caused(process, mark, thread)
        } else {
            0
        };
        involve(
            sample,
            Involved {
                lock: lock.0.into(),
                address: address_of(mark),
                held: 1,
                waiting,
            },
        )
    });
    bpf::repeat(OWNED, |index| {
        let owned = thread.owned.get(index).filter(|owned| owned.futex != 0)?;
        let waiting = if event == RESUMED {
            owned.waited_ns
        } else {
            futex::counts(process, owned.futex).map_or(0, |counts| counts.waiters.away)
        };
        involve(
            sample,
            Involved {
                lock: owned.futex,
                address: owned.futex,
                held: 1,
                waiting,
            },
        )
    });
    Some(buffer)
}

#[inline(always)]
fn involve(sample: &mut Sample, lock: Involved) -> Option<()> {
    *sample.locks.get_mut(bpf::opaque(sample.count as usize))? = lock;
    sample.count += 1;
    Some(())
}

/// Copies the stack page by page, since a read fails whole if any of it is not mapped. Returns how
/// many bytes there were.
#[inline(always)]
fn copy_stack(buffer: &mut Buffer) -> Option<usize> {
    let top = buffer.sample.registers[1];
    if setting!(user_copy_is_safe) == 0 {
        // SAFETY: it is made of bytes, and follows whole words.
        return Some(unsafe { bpf::copy_words_from_user(&mut buffer.stack, STACK_BYTES, top) });
    }
    let copied = maps::borrow(maps::CHOICE.get_ptr_mut(0))?;
    *copied = 0;
    bpf::repeat(STACK_BYTES / PAGE, |_| {
        let start = Some(bpf::opaque(*copied as usize)).filter(|&start| start < STACK_BYTES)?;
        let from = top.wrapping_add(start as u64);
        let length = (bpf::opaque(!from as usize) & (PAGE - 1)) + 1;
        // SAFETY: the range is inside the buffer, by the two bounds above, and is made of bytes.
        let fits = unsafe {
            bpf::copy_from_user(
                core::slice::from_raw_parts_mut(buffer.stack.as_mut_ptr().add(start), length),
                from,
            )
        };
        fits.then(|| *copied += length as u64)
    });
    Some(*copied as usize)
}

#[inline(never)]
fn send_with_stack(process: &mut Process, buffer: &mut Buffer) -> Option<()> {
    has_room().then_some(())?;
    let registers = Registers::current();
    buffer.sample.registers =
        [0, 1, 2, 3].map(|index| registers.at(setting!(calls.unwinding[index])));
    let copied = copy_stack(buffer)?;
    // The daemon takes samples in batches. But it must look at a new process while that lives.
    let urgent = buffer.sample.weight == 0 || bpf::add(&mut process.samples, 1).is_multiple_of(64);
    let length = Some(bpf::opaque(copied)).filter(|&length| length <= STACK_BYTES)?;
    // SAFETY: the buffer is at least this long, and is made of integers.
    let bytes = unsafe {
        core::slice::from_raw_parts(
            (&raw const *buffer).cast::<u8>(),
            size_of::<Sample>() + length,
        )
    };
    EVENTS
        .output::<[u8]>(
            bytes,
            if urgent {
                BPF_RB_FORCE_WAKEUP
            } else {
                BPF_RB_NO_WAKEUP
            }
            .into(),
        )
        .ok()
}
