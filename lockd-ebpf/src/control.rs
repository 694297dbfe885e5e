//! Hook in: none. The daemon runs this program to change the maps. See `lockd_common::control`.
//!
//! Interrupts are on here, so it must not use the working space of the other programs.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::programs::RawTracePointContext;
use lockd_common::control::{
    ADD_ARENA, ASSUME_SLEEPING, ASSUME_WAITING, FORGET_THREAD, INHERIT_ARENA, KEEP_FLAGS, UNWATCH,
    WATCH,
};
use lockd_common::futex::Futex;
use lockd_common::maps::{ARENAS, Cause, Image, Loss, Process};

use crate::maps::{self, PROCESSES};
use crate::{bpf, futex, process};

/// aya's macro for such a program would drop its result.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn control(context: *mut c_void) -> i32 {
    let context = RawTracePointContext::new(context);
    let request: u64 = context.arg(0);
    let image = Image {
        pid: context.arg(1),
        since: context.arg(2),
    };
    if request == WATCH {
        process::insert(image, BPF_NOEXIST);
    }
    let Some(process) = maps::borrow(PROCESSES.get_ptr_mut(image.pid as u32)) else {
        if request == WATCH {
            maps::lose(Loss::Processes);
        }
        return 0;
    };
    if request != WATCH && process.image.since != image.since {
        return 0;
    }
    let first: u64 = context.arg(3);
    match request {
        WATCH => bpf::set_bits(&mut process.flags, first),
        KEEP_FLAGS => bpf::keep_bits(&mut process.flags, first),
        UNWATCH => process::remove(image.pid as u32),
        ADD_ARENA => return process::add_arena(process, first) as i32,
        INHERIT_ARENA => inherit(process, first),
        ASSUME_SLEEPING => {
            return assume_sleeping(process, first as u32, Futex(context.arg(4))).is_some() as i32;
        }
        ASSUME_WAITING => {
            if let Some(thread) = maps::unmet_thread(process, first as u32) {
                thread.waiting_for = context.arg::<u64>(4) as u32;
                thread.off_since = context.arg(5);
            }
        }
        FORGET_THREAD => maps::forget_thread(process, first as u32),
        _ => {}
    }
    1
}

#[inline(always)]
fn inherit(process: &mut Process, base: u64) {
    for index in 0..ARENAS {
        let before = bpf::exchange(&mut process.inherited[index], 0, base);
        if before == 0 || before == base {
            return;
        }
    }
}

#[inline(never)]
fn assume_sleeping(process: &mut Process, tid: u32, futex: Futex) -> Option<()> {
    let counts = futex::counts_made_if_need_be(process, futex)?;
    let thread = maps::unmet_thread(process, tid)?;
    let since = process.image.since;
    futex::join_sleepers(counts, thread, futex, since);
    (thread.cause, thread.sampled) = (Cause::Blocked as u32, 1);
    thread.off_since = since;
    Some(())
}
