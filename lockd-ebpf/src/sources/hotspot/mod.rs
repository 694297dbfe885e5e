//! Sleeps of a JVM's threads. Those that are not for a lock are idle, unless they are in native code.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::process::{Image, Process};
use lockd_common::source::SourceId;
use lockd_common::sources::hotspot::{ID, Layout};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::{bpf, maps};
use crate::runtime;
use crate::sleeps::table;

/// Only the daemon writes here.
#[map]
static JVMS: HashMap<Image, Layout> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// No key is this.
const IN_NATIVE_CODE: u64 = 1;

pub struct HotSpot;

impl Source for HotSpot {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, _: &mut Thread, _: u32, _: u64) {
        runtime::find_slot(process);
    }

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        super::futex::word(thread)
            .and_then(|word| begin(process, thread, word))
            .unwrap_or(false)
    }
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread, word: u64) -> Option<bool> {
    let layout = maps::borrow(JVMS.get_ptr_mut(&process.image))?;
    let lock = awaited(layout, runtime::record(process)?);
    (lock != IN_NATIVE_CODE).then(|| table::begin_retried(process, thread, ID, lock, word))
}

/// A call, so that the verifier's paths join again.
#[inline(never)]
fn awaited(layout: &Layout, thread: u64) -> u64 {
    let lock = layout.awaited(thread, bpf::user).unwrap_or(IN_NATIVE_CODE);
    bpf::blur(lock)
}
