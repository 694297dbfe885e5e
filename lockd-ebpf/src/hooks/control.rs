//! Hook in: none. The daemon runs this program to change the maps. See `lockd_common::control`.

use core::ffi::c_void;
use core::mem::transmute;

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::control::{
    ADD_SOURCE, ANNOUNCE, FORGET_SLEEPS, FORGET_THREAD, KEEP_FLAGS, START_RUNTIME, TAKE_OVER,
    TRACE, Takeover, UNWATCH, WATCH,
};
use lockd_common::losses::Loss;
use lockd_common::process::{ANNOUNCED, ANNOUNCED_LATE, Image, Process, SELECTION};
use lockd_common::runtime::Walk;
use lockd_common::scheduling::Cause;
use lockd_common::source::SourceId;
use lockd_common::thread::Thread;
use lockd_common::wait::State;

use crate::kernel::{bpf, maps};
use crate::sleeps::{self, table};
use crate::state::requests::Request;
use crate::state::{processes, threads};
use crate::{events, sources};

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn control(context: *mut c_void) -> i32 {
    serve(&Request::new(context)).is_some().into()
}

#[inline(always)]
fn serve(request: &Request) -> Option<()> {
    let (image, value) = (request.image(), request.value::<0>());
    match request.kind() {
        WATCH => {
            processes::insert(image, BPF_NOEXIST);
            match processes::entry(image.pid as u32) {
                Some(process) => processes::add_flags(process, value | ANNOUNCED),
                None => drop(maps::lose(Loss::PROCESSES)),
            }
        }
        FORGET_SLEEPS => table::forget(image, request.process(), value),
        FORGET_THREAD => forget_thread(image, request.process(), value as u32)?,
        kind => change(request.process()?, kind, request)?,
    }
    Some(())
}

#[inline(always)]
fn change(process: &mut Process, kind: u64, request: &Request) -> Option<()> {
    let value = request.value::<0>();
    let rest = [
        request.value::<1>(),
        request.value::<2>(),
        request.value::<3>(),
        request.value::<4>(),
    ];
    match kind {
        KEEP_FLAGS => bpf::keep_bits(&mut process.flags, value | !SELECTION),
        UNWATCH => processes::remove(process.image.pid as u32),
        TRACE => processes::trace(process, value),
        ANNOUNCE => events::announce(process, ANNOUNCED_LATE),
        ADD_SOURCE => processes::add_source(process, SourceId(value as u32 & SourceId::MOST)),
        // SAFETY: it is made of integers.
        START_RUNTIME => process.runtime.walk = unsafe { transmute::<[u64; 4], Walk>(rest) },
        TAKE_OVER => {
            let [a, b, c, d] = rest;
            let words = [
                value,
                a,
                b,
                c,
                d,
                request.value::<5>(),
                request.value::<6>(),
            ];
            // SAFETY: likewise.
            take_over(process, &unsafe { transmute::<[u64; 7], Takeover>(words) })?;
        }
        _ => {}
    }
    Some(())
}

/// A queue that processes share outlives the thread, and would count it as waiting for ever.
#[inline(never)]
fn forget_thread(image: Image, process: Option<&mut Process>, tid: u32) -> Option<()> {
    withdraw(image, threads::of_image(image, tid)?);
    threads::remove(image, tid)?;
    bpf::add(&mut process?.threads, u64::MAX);
    Some(())
}

#[inline(always)]
fn withdraw(image: Image, thread: &mut Thread) {
    sleeps::finish(image, &mut thread.wait);
    if let Some(counts) = sources::slept_on(image, thread) {
        sleeps::withdraw(counts, &mut thread.wait);
    }
}

#[inline(never)]
fn take_over(process: &mut Process, sleep: &Takeover) -> Option<()> {
    let thread =
        threads::unmet(process, sleep.tid).or_else(|| threads::known(process, sleep.tid))?;
    if sleep.off_since == 0 {
        ((thread.off_since == 0) & (thread.on_since < process.traced_since)).then_some(())?;
        (thread.cause, thread.stopped_ns) = (Cause::Blocked as u32, process.quota.stopped_ns);
        thread.off_since = sleep.from;
    } else {
        let is_woken = thread.wait.is_queued() & !thread.wait.is(State::Asleep);
        ((thread.off_since == sleep.off_since) & !is_woken).then_some(())?;
        withdraw(process.image, thread);
    }
    let counts = sources::await_lock(process, thread, sleep.source, sleep.lock)?;
    let wait = &mut thread.wait;
    (wait.lock, wait.word, wait.is_retried) = (sleep.lock, sleep.word, sleep.is_retried);
    sleeps::sleep(counts, wait, sleep.from);
    (wait.since, wait.counted_ns) = (sleep.since, sleep.from.saturating_sub(sleep.since));
    if thread.awaited.is_lock != 0 {
        process.contended.prolong(bpf::now());
    }
    Some(())
}
