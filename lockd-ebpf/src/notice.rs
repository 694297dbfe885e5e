//! Tells the daemon of a step in an image's life.

use aya_ebpf::bindings::BPF_RB_FORCE_WAKEUP;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use lockd_common::events::Notice;
use lockd_common::maps::{Image, Loss};

use crate::maps::{self, EVENTS};
use crate::task::Task;

/// The current task runs the image's executable. See [`Notice`] for the rest.
#[inline(never)]
pub fn send(event: u64, image: &Image, arena: u64, value: u64) {
    let name = Task::current().executable_name();
    let file = Task::current().executable_key();
    let flags = maps::watched(image.pid as u32).map_or(0, |process| process.flags);
    let Some(mut entry) = EVENTS.reserve::<Notice>(0) else {
        maps::lose(Loss::RingFull);
        return;
    };
    // SAFETY: it is made of integers. The helper checks the name's address and ends it with a zero.
    unsafe {
        let notice = entry.assume_init_mut();
        (notice.event, notice.image, notice.arena, notice.value) = (event, *image, arena, value);
        (notice.file, notice.flags) = (file, flags);
        bpf_probe_read_kernel_str(
            notice.executable.as_mut_ptr().cast(),
            notice.executable.len() as u32,
            name as *const _,
        );
    }
    // Samples leave the daemon asleep, so the ring may not be empty.
    entry.submit(BPF_RB_FORCE_WAKEUP.into());
}
