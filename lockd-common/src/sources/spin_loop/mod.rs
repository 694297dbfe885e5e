//! Threads that are found waiting on their CPU: in `sched_yield`, at a `pause` instruction, or with all
//! their registers as the look before found them. Each such look counts as a sleep as long as the CPU
//! time since that one.

use crate::sleeps::key;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(5);
/// In a loop's key: the samples showed that it goes on for long, which a `pause` alone does not.
pub const LASTS: u64 = 1;

/// x86-64's. It takes so long that an interrupt nearly always comes just after it.
const PAUSE: u64 = 0x90f3;
/// Its `mov eax, 24` and `syscall`. An interrupt that falls due in the call is often taken after it.
const YIELD: u64 = 0x05_0f00_0000_18b8;
const YIELD_CALL: i32 = 24;
/// Places this close are in one loop.
const LOOP_BYTES: u64 = 32;

/// What the last look saw of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    instruction: u64,
    /// A hash of its general registers.
    general: u64,
    /// Nonzero if the look before that saw the same.
    stood_still: u64,
}

impl ThreadState {
    /// Takes in a look. Returns the key of the loop in which the thread waits, or zero if it works.
    #[inline(always)]
    pub fn look(
        &mut self,
        call: i32,
        [instruction, stack]: [u64; 2],
        general: u64,
        read: impl Fn(u64) -> Option<u64>,
    ) -> u64 {
        let stands_still =
            general == self.general && instruction.abs_diff(self.instruction) < LOOP_BYTES;
        // A loop of a hundred rounds that is entered often is now and then found twice in the same one.
        let stays_still = stands_still && self.stood_still != 0;
        *self = Self {
            instruction,
            general,
            stood_still: stands_still.into(),
        };
        let lasts = match call {
            YIELD_CALL => true,
            0.. => return 0,
            _ => match read(instruction.wrapping_sub(8)).unwrap_or(0) {
                code if stays_still || code >> 8 == YIELD => true,
                code if stands_still || code >> 48 == PAUSE => false,
                _ => return 0,
            },
        };
        // The depth of the stack tells the callers of one library function apart.
        let (place, depth) = (instruction / LOOP_BYTES, stack & 0xff0);
        key(ID, (place << 1 ^ depth << 44) | (LASTS * u64::from(lasts)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_a_hint_and_registers_that_stay_the_same_are_proof() {
        let mut state = ThreadState::default();
        let mut look =
            |general, code: u64| state.look(-1, [0x1000, 0x7000], general, |_| Some(code));
        assert_eq!([look(1, 0), look(2, 0)], [0, 0]);
        let spins = look(3, PAUSE << 48);
        assert!(spins != 0 && spins & LASTS == 0);
        assert_eq!([look(3, 0), look(3, 0)], [spins, spins | LASTS]);
        assert_eq!(state.look(0, [0x1000, 0x7000], 3, |_| None), 0);
    }
}
