//! One CPU's coroutine, which can be put back to where it once stood.

use std::mem::MaybeUninit;
use std::ptr;

use corosensei::stack::{DefaultStack, Stack};
use corosensei::{Coroutine, CoroutineResult, Yielder};

use crate::scheduler::Pause;

/// Enough for a panic to print a backtrace. Untouched pages cost nothing.
const STACK_BYTES: usize = 256 << 10;
/// More than the frames between a caller of `pause_for` and the switch of stacks.
const SWITCH_BYTES: usize = 4 << 10;

type Routine = Coroutine<(), Pause, ()>;

pub struct Cpu {
    routine: Routine,
    /// The high end of its stack.
    base: usize,
    /// A suspended coroutine is its handle and the used part of its stack, which has its registers.
    checkpoint: Option<(MaybeUninit<Routine>, Vec<MaybeUninit<u8>>)>,
}

impl Cpu {
    pub fn new(program: impl FnOnce(&Yielder<(), Pause>) + 'static) -> Self {
        let stack = DefaultStack::new(STACK_BYTES).expect("no memory for a CPU's stack");
        Self {
            base: stack.base().get(),
            routine: Coroutine::with_stack(stack, |yielder: &Yielder<(), Pause>, ()| {
                program(yielder)
            }),
            checkpoint: None,
        }
    }

    /// Runs it until it pauses. Returns false if it has ended instead.
    pub fn run(&mut self) -> bool {
        let CoroutineResult::Yield(pause) = self.routine.resume(()) else {
            return false;
        };
        match pause {
            Pause::CatchUp => {}
            Pause::Checkpoint(stack_mark) => {
                let top = stack_mark - SWITCH_BYTES;
                // SAFETY: the range is in its stack. The copy of the handle is never dropped.
                self.checkpoint = Some(unsafe {
                    let used = std::slice::from_raw_parts(
                        ptr::with_exposed_provenance(top),
                        self.base - top,
                    );
                    (MaybeUninit::new(ptr::read(&self.routine)), used.to_vec())
                });
            }
            Pause::RollBack => {
                let (routine, used) = self.checkpoint.take().expect("a transaction has begun");
                let top = ptr::with_exposed_provenance_mut(self.base - used.len());
                // SAFETY: both are this coroutine's own, from an earlier suspension. By the promise of
                // `transaction::begin`, all that they point to is still there.
                unsafe {
                    ptr::copy_nonoverlapping(used.as_ptr(), top, used.len());
                    ptr::write(&mut self.routine, routine.assume_init());
                }
            }
        }
        true
    }
}
