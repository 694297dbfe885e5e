//! The stacks of one process that were walked lately. Most samples have one of a few, and checking the return
//! addresses of one takes a fraction of the time that a walk does.

use super::unwind::Walked;
use crate::model::Trace;

const KEPT: usize = 32;
/// A walk may have been cut short for a passing reason, so it is made again after so many uses.
const USES: u32 = 64;

#[derive(Clone)]
struct Known {
    /// The instruction pointer, and the length of the copy.
    start: (u64, usize),
    /// Each return address, with its offset in the copy.
    returns: Box<[(usize, u64)]>,
    trace: Trace,
    uses: u32,
}

impl Known {
    fn is_on(&self, stack: &[u8]) -> bool {
        let word = |offset| stack.get(offset..)?.first_chunk().copied();
        (self.returns.iter()).all(|&(offset, address)| word(offset) == Some(address.to_ne_bytes()))
    }
}

/// The latest first.
#[derive(Clone, Default)]
pub struct Recent(Vec<Known>);

impl Recent {
    pub fn find(&mut self, instruction: u64, stack: &[u8]) -> Option<Trace> {
        let is_it = |known: &Known| known.start == (instruction, stack.len()) && known.is_on(stack);
        let index = self.0.iter().position(is_it)?;
        self.0[index].uses += 1;
        if self.0[index].uses == USES {
            return Some(self.0.remove(index).trace);
        }
        self.0[..=index].rotate_right(1);
        Some(self.0[0].trace.clone())
    }

    /// It is kept only if each return address lies just below its caller's frame, as x86-64's `call` leaves it.
    pub fn add(&mut self, frames: &[Walked], stack: &[u8], trace: &Trace) -> Option<()> {
        let (first, callers) = frames
            .split_first()
            .filter(|(_, callers)| callers.len() > 1)?;
        let [instruction, top, _] = first.registers;
        let place = |frame: &Walked| {
            let [address, above, _] = frame.registers;
            Some((above.checked_sub(top)?.checked_sub(8)? as usize, address))
        };
        let known = Known {
            start: (instruction, stack.len()),
            returns: callers.iter().map(place).collect::<Option<_>>()?,
            trace: trace.clone(),
            uses: 0,
        };
        known.is_on(stack).then_some(())?;
        self.0.truncate(KEPT - 1);
        self.0.insert(0, known);
        Some(())
    }
}

#[test]
fn a_stack_is_known_by_its_return_addresses_alone() {
    let frames = [[1, 1000, 0], [20, 1016, 0], [30, 1032, 0]].map(|registers| Walked {
        address: registers[0],
        registers,
    });
    let bytes = |words: [u64; 4]| words.map(u64::to_ne_bytes).concat();
    let (mut recent, trace) = (Recent::default(), Trace::from([]));
    assert!(
        recent
            .add(&frames, &bytes([7, 20, 7, 31]), &trace)
            .is_none()
    );
    recent.add(&frames, &bytes([7, 20, 7, 30]), &trace).unwrap();
    for (instruction, words, is_known) in [
        (1, [8, 20, 9, 30], true),
        (1, [7, 20, 7, 31], false),
        (2, [7, 20, 7, 30], false),
    ] {
        assert_eq!(recent.find(instruction, &bytes(words)).is_some(), is_known);
    }
    let uses = std::iter::from_fn(|| recent.find(1, &bytes([7, 20, 7, 30]))).count();
    assert_eq!(uses as u32, USES - 1);
}
