//! Sends a limited number of stacks, each with the weight that makes their sum unbiased.

use aya_ebpf::bindings::BPF_RB_FORCE_WAKEUP;
use aya_ebpf::helpers::bpf_get_prandom_u32;
use aya_ebpf::helpers::generated::bpf_get_task_stack;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use lockd_common::losses::Loss;
use lockd_common::process::{Process, Sampler};
use lockd_common::runtime::FRAME_POINTERS;
use lockd_common::samples::{Involved, STACK_BYTES, Sample};

use crate::events::{self, EVENTS};
use crate::kernel::global::global;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};
use crate::runtime;

/// How many waiters' stacks are sure to be taken in a second.
pub const WAITERS: u64 = 16;
const PAGE: usize = 4096;
const NAMED_WITHIN_NS: u64 = 50_000_000;
/// A release is sure to be taken if it ends this much waiting. That doubles with every so many
/// that are taken, and halves in each such stretch of time. So the rate settles at 256 a second,
/// with even weights.
const RELEASE_WORTH_NS: u64 = 100_000;
const RELEASES: u64 = 32;
const HALVES_IN_NS: u64 = 125_000_000;

/// This CPU's, so only a program that runs with interrupts off may use it.
#[map]
static STACK: PerCpuArray<Buffer> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
pub struct Buffer {
    pub sample: Sample,
    /// A page longer than is ever filled, which the verifier can see.
    pub stack: [u8; STACK_BYTES + PAGE],
}

/// Zero to skip this event, or else the inverse of the chance that it had. The first `all_taken` of
/// each second are all taken. Of the next as many, half are; then a third. In a
/// [crowd](Process::crowd), each event counts for more.
#[inline(always)]
pub fn pick(sampler: &mut Sampler, crowd: u64, all_taken: u64, now: u64) -> u64 {
    start_second(sampler, now);
    let weight =
        bpf::opaque(((bpf::add(&mut sampler.events, 1 + crowd) + crowd) / all_taken) as usize + 1)
            as u64;
    one_in(weight)
}

/// `weight`, with a chance of one in that, and otherwise zero.
#[inline(always)]
pub fn one_in(weight: u64) -> u64 {
    if weight <= 1 || random().is_multiple_of(weight) {
        weight.max(1)
    } else {
        0
    }
}

global! {
    /// Zero to skip a release, or else the waiting that it stands for. Its chance follows the waiting
    /// that it ends, so a rare slow holder is not lost among quick ones.
    pick_release = pub fn pick_by_waiting(process: &mut Process; waiting_ns, now) {
        let sampler = &mut process.release_sampler;
        let halvings = now.saturating_sub(sampler.since) / HALVES_IN_NS;
        if halvings != 0 {
            sampler.since = now;
            sampler.events = sampler.events.saturating_sub(halvings * RELEASES);
        }
        let worth = RELEASE_WORTH_NS << (sampler.events / RELEASES).min(15);
        if (random() * worth) >> u32::BITS >= waiting_ns {
            return 0;
        }
        bpf::add(&mut sampler.events, 1 + process.crowd);
        waiting_ns.max(worth)
    }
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
pub fn buffer<'a>() -> Option<&'a mut Buffer> {
    maps::borrow(STACK.get_ptr_mut(0))
}

/// A sample of `task` that speaks of no lock yet.
#[inline(never)]
pub fn begin<'a>(kind: u32, process: &Process, task: Task) -> Option<&'a mut Buffer> {
    let buffer = buffer()?;
    let sample = &mut buffer.sample;
    (
        sample.kernel[0],
        sample.frames[0],
        sample.task,
        sample.thread_pointer,
    ) = (0, 0, 0, 0);
    sample.header = events::header(kind, process.image);
    sample.count = 0;
    sample.locks.iter_mut().for_each(|lock| lock.waiting = 0);
    task.describe(&mut sample.thread);
    Some(buffer)
}

#[inline(always)]
pub fn involve(sample: &mut Sample, lock: Involved) -> Option<()> {
    *sample.locks.get_mut(bpf::opaque(sample.count as usize))? = lock;
    sample.count += 1;
    Some(())
}

/// Adds where the current thread is in the kernel.
#[inline(always)]
pub fn add_kernel_stack(sample: &mut Sample) {
    let (frames, bytes) = (sample.kernel.as_mut_ptr(), size_of_val(&sample.kernel));
    // SAFETY: the helper writes no more than it is told, and fills the rest with zeros.
    unsafe { bpf_get_task_stack(Task::current().0 as _, frames.cast(), bytes as u32, 0) };
}

/// Samples keep to a quarter of the ring, so that they cannot push out counts.
#[inline(always)]
pub fn has_room() -> bool {
    let room = events::ring_is_below(1);
    if !room {
        maps::lose(Loss::STACKS);
    }
    room
}

#[inline(always)]
pub fn send_without_stack(sample: &Sample) -> Option<()> {
    EVENTS.output::<Sample>(sample, events::unhurried()).ok()
}

/// Copies the stack page by page, since a read fails whole if any of it is not mapped. Returns how
/// many bytes there were.
#[inline(always)]
pub fn copy_stack(process: &Process, buffer: &mut Buffer) -> Option<usize> {
    let top = buffer.sample.registers[1];
    if setting!(user_copy_is_safe) == 0 {
        // SAFETY: it is made of bytes, and follows whole words.
        return Some(unsafe { bpf::copy_words_from_user(&mut buffer.stack, STACK_BYTES, top) });
    }
    let copied = maps::loop_state()?;
    *copied = 0;
    // Such a stack is in the heap, and only the top of it is of use.
    let is_walked = usize::from(process.runtime.walk.how == FRAME_POINTERS);
    let pages = STACK_BYTES / PAGE - bpf::opaque(is_walked) * (STACK_BYTES / PAGE - 2);
    bpf::repeat(pages, |_| {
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

/// Those of the current thread that unwinding starts from.
#[inline(always)]
pub fn registers() -> [u64; 4] {
    let registers = Registers::current();
    [
        registers.unwinding::<0>(),
        registers.unwinding::<1>(),
        registers.unwinding::<2>(),
        registers.unwinding::<3>(),
    ]
}

#[inline(always)]
pub fn send_with_stack(process: &mut Process, buffer: &mut Buffer) -> Option<()> {
    (send_current(process, buffer) != 0).then_some(())
}

global! {
    send_current_stack = fn send_current(process: &mut Process, buffer: &mut Buffer) {
        if !has_room() {
            return 0;
        }
        buffer.sample.registers = registers();
        buffer.sample.thread_pointer = Task::current().thread_pointer();
        runtime::frames(process, &mut buffer.sample.frames);
        let copied = copy_stack(process, buffer);
        copied.and_then(|copied| send_copied(process, buffer, copied)).is_some().into()
    }
}

#[inline(always)]
pub fn send_copied(process: &mut Process, buffer: &mut Buffer, copied: usize) -> Option<()> {
    let flags = wakeup(process, &mut buffer.sample);
    let length = Some(bpf::opaque(copied)).filter(|&length| length <= STACK_BYTES)?;
    // SAFETY: the buffer is at least this long, and is made of integers.
    let bytes = unsafe {
        core::slice::from_raw_parts(
            (&raw const *buffer).cast::<u8>(),
            size_of::<Sample>() + length,
        )
    };
    EVENTS.output::<[u8]>(bytes, flags).ok()
}

global! {
    /// The daemon takes samples in batches. But it must look at a new process while that lives, and the
    /// names of a runtime's frames are in its memory.
    wakeup_flags = pub fn wakeup(process: &mut Process, sample: &mut Sample) {
        let mut urgent = (sample.weight == 0) | bpf::add(&mut process.samples, 1).is_multiple_of(32);
        if process.runtime.walk.how > FRAME_POINTERS {
            let now = bpf::now();
            if now.wrapping_sub(process.runtime.woke_daemon_at) > NAMED_WITHIN_NS {
                (process.runtime.woke_daemon_at, urgent) = (now, true);
            }
        }
        if urgent { BPF_RB_FORCE_WAKEUP.into() } else { events::unhurried() }
    }
}
