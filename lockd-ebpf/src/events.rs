//! The ring buffer, and the events that follow an image's life.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use lockd_common::events::{Arrival, Header};
use lockd_common::losses::Loss;
use lockd_common::process::{Image, Process};
use lockd_common::source::SourceId;

use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};

#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

/// Whether less than so many quarters of the ring are in use.
#[inline(always)]
pub fn ring_is_below(quarters: u64) -> bool {
    EVENTS.query(BPF_RB_AVAIL_DATA.into()) < u64::from(setting!(ring_bytes)) / 4 * quarters
}

/// The flags for an event that can wait for the daemon's next round, unless the ring is filling.
#[inline(always)]
pub fn unhurried() -> u64 {
    let is_filling = EVENTS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(setting!(ring_bytes)) / 32;
    bpf::opaque(if is_filling {
        BPF_RB_FORCE_WAKEUP
    } else {
        BPF_RB_NO_WAKEUP
    } as usize) as u64
}

/// The header of an event that belongs to no source.
#[inline(always)]
pub fn header(kind: u32, image: Image) -> Header {
    let source = SourceId::NONE;
    Header {
        source,
        kind,
        image,
    }
}

/// Samples leave the daemon asleep, so the ring may not be empty, and it is woken by force.
#[inline(always)]
pub fn send<T>(event: &T) {
    if EVENTS
        .output::<T>(event, BPF_RB_FORCE_WAKEUP.into())
        .is_err()
    {
        maps::lose(Loss::RING_FULL);
    }
}

/// The current task runs the process's executable.
#[inline(never)]
pub fn send_arrival(kind: u32, process: &Process, parent: &Image) {
    let (name, file) = (
        Task::current().executable_name(),
        Task::current().executable_key(),
    );
    let Some(mut entry) = EVENTS.reserve::<Arrival>(0) else {
        maps::lose(Loss::RING_FULL);
        return;
    };
    // SAFETY: it is made of integers. The helper checks the name's address and ends it with a zero.
    unsafe {
        let arrival = entry.assume_init_mut();
        arrival.header = header(kind, process.image);
        arrival.parent = *parent;
        arrival.flags = process.flags;
        arrival.file = file;
        let executable = &mut arrival.executable;
        bpf_probe_read_kernel_str(
            executable.as_mut_ptr().cast(),
            executable.len() as u32,
            name as _,
        );
    }
    entry.submit(BPF_RB_FORCE_WAKEUP.into());
}
