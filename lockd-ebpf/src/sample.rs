//! Sends a limited number of stacks, each with the weight that makes their sum unbiased.

use aya_ebpf::bindings::BPF_RB_FORCE_WAKEUP;

use aya_ebpf::helpers::generated::bpf_get_task_stack;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};
use lockd_common::losses::Loss;
use lockd_common::process::Process;
use lockd_common::runtime::FRAME_POINTERS;
use lockd_common::sampler::{GROUPS, Sampler, Sort, either, group};
use lockd_common::samples::{Involved, Moment, STACK_BYTES, Sample};

use crate::events::{self, EVENTS};
use crate::kernel::global::global;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps, policy};
use crate::runtime;

const PAGE: usize = 4096;
/// The eighths of the ring that samples may fill.
const ROOM: u64 = 2;
const NAMED_WITHIN_NS: u64 = 50_000_000;
/// How many stacks one process may send in a second, at all its places.
const MOST_A_SECOND: u64 = 512;
/// How many absences of one length are taken in a second: in one file's code, and at one place however busy its
/// file is. The first gives the shares of the usual places, and the second keeps a rare one.
const IN_ONE_FILE: u64 = 128;
const AT_ONE_PLACE: u64 = 8;

#[map]
static SAMPLERS: Array<Sampler> = Array::with_max_entries(GROUPS, 0);

/// This CPU's, so only a program that runs with interrupts off may use it.
#[map]
static STACK: PerCpuArray<Buffer> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
pub struct Buffer {
    pub sample: Sample,
    /// A page longer than is ever filled, which the verifier can see.
    pub stack: [u8; STACK_BYTES + PAGE],
}

global! {
    /// Zero to skip an event of this length at `place`, or else the time that it stands for. About `rate`
    /// a second are taken there, [at first](halvings).
    pick_sample = pub fn pick(process: &mut Process; place, length_ns, rate, now) {
        let rate = rate >> halvings(process, now);
        within_share(process, offer(group(Sort::Other, place, length_ns), length_ns, rate, now, bpf::random()), now)
    }
}

global! {
    /// The same for the absence of a thread at `place` in `file`. The lowest bit of both is set if it has only
    /// waited, and then a quarter as many are taken.
    pick_absence_sample = pub fn pick_absence(process: &mut Process; place, file, length_ns, now) {
        let (random, halvings) = (bpf::random(), halvings(process, now));
        let at_place = offer(group(Sort::AtPlace, place, length_ns), length_ns, AT_ONE_PLACE >> halvings.min(1), now, random);
        let sort = if file & 1 == 0 { Sort::InFile } else { Sort::WaitInFile };
        let in_file = offer(group(sort, file, length_ns), length_ns, IN_ONE_FILE >> (halvings + 2 * (file & 1)), now, random);
        within_share(process, either([at_place, in_file]), now)
    }
}

/// How often the rates are halved. A short run needs many stacks for its shares to be right, and a long one
/// gathers them anyway.
#[inline(always)]
fn halvings(process: &Process, now: u64) -> u64 {
    const EVERY_NS: u64 = 8_000_000_000;
    let age_ns = now.saturating_sub(process.contended.since.max(process.traced_since));
    bpf::opaque((age_ns / EVERY_NS + u64::from(policy::is_surveyed())).min(2) as usize) as u64
}

#[inline(never)]
fn offer(group: u32, length_ns: u64, rate: u64, now: u64, random: u32) -> u64 {
    let sampler = maps::borrow(SAMPLERS.get_ptr_mut(group));
    let weight = sampler.map_or(0, |sampler| sampler.pick(length_ns, rate, now, random));
    bpf::opaque(weight as usize) as u64
}

/// What an event of this weight stands for, once the process is held to its share of all stacks.
#[inline(always)]
fn within_share(process: &mut Process, weight: u64, now: u64) -> u64 {
    /// Any length would do, as long as the sampler's first `T` is no greater.
    const ONE: u64 = 4_000;
    match weight {
        0 => 0,
        _ => {
            weight
                * (process.sampler.pick(ONE, MOST_A_SECOND, now, bpf::random()) / ONE)
                * thinning(weight)
        }
    }
}

/// While the daemon is behind, most light samples are skipped and the rest stand for them, which leaves room for
/// the heavy ones.
#[inline(never)]
fn thinning(weight: u64) -> u64 {
    const HEAVY_NS: u64 = 32_000_000;
    const ONE_IN: u64 = 8;
    let is_behind =
        bpf::opaque(((weight < HEAVY_NS) & !events::ring_is_below(ROOM / 2)).into()) as u64;
    let is_taken = u64::from(bpf::random().is_multiple_of(ONE_IN as u32));
    bpf::opaque((1 - is_behind + is_behind * is_taken * ONE_IN) as usize) as u64
}

/// A sample of the current thread that speaks of no lock yet.
#[inline(never)]
pub fn begin<'a>(moment: Moment, process: &Process) -> Option<&'a mut Buffer> {
    let buffer = maps::borrow(STACK.get_ptr_mut(0))?;
    let sample = &mut buffer.sample;
    (
        sample.kernel[0],
        sample.frames[0],
        sample.task,
        sample.thread_pointer,
    ) = (0, 0, 0, 0);
    sample.header = events::header(moment as u32, process.image);
    sample.count = 0;
    sample.locks.iter_mut().for_each(|lock| lock.waiting = 0);
    Task::current().describe(&mut sample.thread);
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
    let room = events::ring_is_below(ROOM);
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
fn copy_stack(process: &Process, buffer: &mut Buffer) -> Option<usize> {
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

#[inline(always)]
pub fn send_with_stack(process: &mut Process, buffer: &mut Buffer) -> Option<()> {
    (send_current(process, buffer) != 0).then_some(())
}

global! {
    send_current_stack = fn send_current(process: &mut Process, buffer: &mut Buffer) {
        if !has_room() {
            return 0;
        }
        buffer.sample.registers = Registers::current().for_unwinding();
        buffer.sample.thread_pointer = Task::current().thread_pointer();
        runtime::frames(process, &mut buffer.sample.frames);
        let copied = copy_stack(process, buffer);
        copied.and_then(|copied| send_copied(process, buffer, copied)).is_some().into()
    }
}

#[inline(always)]
fn send_copied(process: &mut Process, buffer: &mut Buffer, copied: usize) -> Option<()> {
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
