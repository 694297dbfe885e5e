//! Threads that a timer interrupt finds waiting on their CPU: in `sched_yield`, at a `pause`
//! instruction, or with all their registers as the interrupt before found them.

use lockd_common::process::Process;
use lockd_common::sleeps::{NAMING_SAMPLES, key};
use lockd_common::source::SourceId;
use lockd_common::sources::spin_loop::{ID, LASTS};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::Registers;
use crate::sleeps::{self, table};

/// x86-64's. It takes so long that an interrupt nearly always comes just after it.
const PAUSE: u64 = 0x90f3;
/// Its `mov eax, 24` and `syscall`. An interrupt that falls due in the call is often taken after it.
const YIELD: u64 = 0x05_0f00_0000_18b8;
/// Places this close are in one loop.
const LOOP_BYTES: u64 = 32;
const GENERAL_REGISTERS: u32 = 15;

pub struct SpinLoops;

impl Source for SpinLoops {
    const ID: SourceId = ID;

    #[inline(always)]
    fn explain_running(process: &mut Process, thread: &mut Thread, interval: u64) -> bool {
        thread.holding == 0
            && match look(thread) {
                Seen::Working => false,
                seen => count(process, thread, interval, seen == Seen::Lasting),
            }
    }
}

#[derive(PartialEq)]
enum Seen {
    Working,
    Spinning,
    Lasting,
}

#[inline(never)]
fn look(thread: &mut Thread) -> Seen {
    let registers = Registers::current();
    let (instruction, state) = (
        registers.instruction_pointer(),
        &mut thread.sources.spin_loop,
    );
    let before = *state;
    (state.instruction, state.registers) = (instruction, hash(registers));
    let stands_still = state.registers == before.registers
        && instruction.abs_diff(before.instruction) < LOOP_BYTES;
    state.stood_still = stands_still.into();
    if registers.call() >= 0 {
        let yields = registers.call() == setting!(calls.sched_yield);
        return if yields { Seen::Lasting } else { Seen::Working };
    }
    let code: u64 = bpf::user(instruction.wrapping_sub(8)).unwrap_or(0);
    // A loop of a hundred rounds that is entered often is now and then found twice in the same one.
    if (stands_still && before.stood_still != 0) || code >> 8 == YIELD {
        Seen::Lasting
    } else if stands_still || code >> 48 == PAUSE {
        Seen::Spinning
    } else {
        Seen::Working
    }
}

#[inline(always)]
fn hash(registers: Registers) -> u64 {
    (0..GENERAL_REGISTERS).fold(0, |hash: u64, index| {
        hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ registers.general(index)
    })
}

/// Returns whether the daemon needs the stack.
#[inline(never)]
fn count(process: &mut Process, thread: &mut Thread, interval: u64, lasts: bool) -> bool {
    // The depth of the stack tells the callers of one library function apart.
    let depth = Registers::current().stack_pointer() & 0xff0;
    let place = thread.sources.spin_loop.instruction / LOOP_BYTES;
    let lock = key(ID, (place << 1 ^ depth << 44) | (LASTS * u64::from(lasts)));
    table::await_lock(process, thread, lock).is_some_and(|totals| {
        sleeps::count(totals, interval, 1);
        bpf::add(&mut totals.begun, 1) < NAMING_SAMPLES
    })
}
