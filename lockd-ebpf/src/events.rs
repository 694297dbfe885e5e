//! The ring buffer, and the events that follow an image's life.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use lockd_common::events::{ARRIVED, Arrival, Header};
use lockd_common::losses::Loss;
use lockd_common::process::{ANNOUNCED, Image, Process};
use lockd_common::source::SourceId;

use crate::kernel::settings::setting;
use crate::kernel::{bpf, maps};

#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

/// Whether less than so many eighths of the ring are in use.
#[inline(always)]
pub fn ring_is_below(eighths: u64) -> bool {
    EVENTS.query(BPF_RB_AVAIL_DATA.into()) < u64::from(setting!(ring_bytes)) / 8 * eighths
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

/// Tells the daemon of an image, unless that has been done. `flags` are added to the process's.
#[inline(never)]
pub fn announce(process: &mut Process, flags: u64) {
    if process.flags & ANNOUNCED != 0 {
        return;
    }
    bpf::set_bits(&mut process.flags, ANNOUNCED | flags);
    let Some(mut entry) = EVENTS.reserve::<Arrival>(0) else {
        maps::lose(Loss::RING_FULL);
        return;
    };
    // SAFETY: it is made of integers, and both names are of one length.
    unsafe {
        let arrival = entry.assume_init_mut();
        arrival.header = header(ARRIVED, process.image);
        (arrival.parent, arrival.flags, arrival.file) =
            (process.parent, process.flags, process.file);
        let (into, from) = (&mut arrival.executable, &process.executable);
        bpf_probe_read_kernel(
            into.as_mut_ptr().cast(),
            into.len() as u32,
            from.as_ptr().cast(),
        );
    }
    entry.submit(BPF_RB_FORCE_WAKEUP.into());
}
