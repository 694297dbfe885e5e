//! Hardware transactions. An abort undoes the CPU's writes to atomics, and puts its stack and registers
//! back as they were, so that [`begin`] returns a second time.

use crate::scheduler::{Pause, catch_up, pause_for, roll_back_if_aborted, world};
pub use crate::tracking::{Aborted, READ_CAPACITY, WRITE_CAPACITY};

/// Beginning and committing each take this long.
const OVERHEAD_NS: u64 = 10;

/// Starts a transaction, or says why the one that it had started was undone.
///
/// # Safety
///
/// Until the transaction ends, the CPU frees nothing that it had before, and writes no atomic that is on
/// its stack or that it frees. Its writes to other memory than atomics and its stack are not undone.
#[inline(never)]
pub unsafe fn begin() -> Result<(), Aborted> {
    world(|world| world.now += OVERHEAD_NS);
    let stack_mark = 0_u8;
    pause_for(Pause::Checkpoint((&raw const stack_mark).addr()));
    world(|world| match world.tracking.aborted(world.cpu) {
        Some(cause) => {
            world.tracking.end(world.cpu);
            Err(cause)
        }
        None => {
            world.tracking.begin(world.cpu);
            Ok(())
        }
    })
}

/// Whether the CPU is in one.
pub fn is_active() -> bool {
    world(|world| world.tracking.is_active(world.cpu))
}

/// Makes its writes last, unless it has been aborted meanwhile.
pub fn commit() {
    assert!(is_active(), "no transaction is active");
    catch_up();
    roll_back_if_aborted();
    world(|world| {
        world.tracking.end(world.cpu);
        world.now += OVERHEAD_NS;
    });
}

/// Undoes it, with [`Aborted::Explicit`].
pub fn abort(code: u8) -> ! {
    catch_up();
    world(|world| world.tracking.abort(world.cpu, Aborted::Explicit(code)));
    roll_back_if_aborted();
    panic!("no transaction is active")
}
