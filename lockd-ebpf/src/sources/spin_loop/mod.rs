//! Threads that a timer interrupt finds waiting on their CPU. See [`lockd_common::sources::spin_loop`].

use lockd_common::process::Process;
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::source::SourceId;
use lockd_common::sources::spin_loop::ID;
use lockd_common::thread::Thread;
use lockd_common::wait;

use super::source::Source;
use crate::kernel::bpf::{self, Instructions};
use crate::kernel::task::Registers;
use crate::sleeps::table;

pub struct SpinLoops;

impl Source for SpinLoops {
    const ID: SourceId = ID;

    #[inline(always)]
    fn explain_running(process: &mut Process, thread: &mut Thread, interval: u64) -> bool {
        let lock = if thread.holding == 0 { look(thread) } else { 0 };
        lock != 0 && count(process, thread, lock, interval)
    }
}

#[inline(never)]
fn look(thread: &mut Thread) -> u64 {
    let registers = Registers::current();
    let pointers = [registers.instruction_pointer(), registers.stack_pointer()];
    let lock = (thread.sources.spin_loop).look(thread.call, pointers, registers.hash(), bpf::user);
    bpf::opaque(lock as usize) as u64
}

/// Returns whether the daemon needs the stack.
#[inline(never)]
fn count(process: &mut Process, thread: &mut Thread, lock: u64, interval: u64) -> bool {
    table::await_lock(process, thread, lock).is_some_and(|counts| {
        bpf::add(&mut counts.wait_ns, interval);
        wait::count::<Instructions>(counts, interval);
        bpf::add(&mut counts.begun, 1) < NAMING_SAMPLES
    })
}
