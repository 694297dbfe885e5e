//! Samples from a probe. They are made in the ring buffer, and have Go's frames but no stack.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use lockd_common::process::Process;
use lockd_common::samples::{Moment, Sample};

use crate::events::{self, EVENTS};
use crate::kernel::global::global;
use crate::kernel::task::{Registers, Task};
use crate::{runtime, sample};

/// Sends one of the current thread, which `fill` completes.
#[inline(always)]
pub fn send(
    moment: Moment,
    process: &mut Process,
    goroutine: u64,
    fill: impl FnOnce(&Process, &mut Sample),
) -> Option<()> {
    sample::has_room().then_some(())?;
    let mut entry = EVENTS.reserve::<Sample>(0)?;
    // SAFETY: a read that fails fills it with zeros, and it is made of integers.
    let sample = unsafe {
        bpf_probe_read_kernel(
            entry.as_mut_ptr().cast(),
            size_of::<Sample>() as u32,
            core::ptr::null(),
        );
        entry.assume_init_mut()
    };
    sample.header = events::header(moment as u32, process.image);
    sample.task = goroutine;
    Task::current().describe(&mut sample.thread);
    fill(process, sample);
    let flags = sample::wakeup(process, sample);
    entry.submit(flags);
    Some(())
}

global! {
    add_go_frames = pub fn add_frames(sample: &mut Sample) {
        sample.registers = Registers::current().for_unwinding();
        runtime::follow_frame_pointers(&mut sample.frames);
        sample.frames[0]
    }
}
