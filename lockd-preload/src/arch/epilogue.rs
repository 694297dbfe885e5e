//! Sees through a thin wrapper: a function that returns as soon as its call has succeeded.
//!
//! Every lock of a program may go through one such function, which therefore is no name for any.
//! Following its instructions to `ret` both recognises it and finds its return address, with no
//! unwinder, which could take locks. Any instruction that is not understood ends the search.
//! That includes every way into another file, so a function that also unlocks is no wrapper.

use std::ptr;

use super::Caller;
use super::instruction::{Effect, RBP, RSP, decode};

const MAX_INSTRUCTIONS: usize = 64;
const WORD: usize = size_of::<usize>();
/// How far the stack may move each way.
const REACH_WORDS: usize = 32;

/// The stack as it will be. Nothing is written to the real one.
struct Stack {
    /// The stack pointer once the library has returned.
    start: usize,
    pointer: usize,
    /// The words around `start` that the instructions so far would have pushed.
    pushed: [Option<usize>; 2 * REACH_WORDS],
}

impl Stack {
    fn top(&mut self) -> Option<&mut Option<usize>> {
        let offset = self.pointer.wrapping_sub(self.start - REACH_WORDS * WORD);
        self.pushed
            .get_mut(offset / WORD)
            .filter(|_| offset.is_multiple_of(WORD))
    }

    fn push(&mut self, value: usize) -> Option<()> {
        self.pointer = self.pointer.wrapping_sub(WORD);
        self.top().map(|top| *top = Some(value))
    }

    fn pop(&mut self) -> Option<usize> {
        let address = self.pointer;
        let pushed = self.top()?.take();
        self.pointer += WORD;
        // SAFETY: the function itself is about to pop this word, so it is on the live stack.
        let read = || unsafe { ptr::with_exposed_provenance::<usize>(address).read() };
        pushed.or_else(|| (address >= self.start).then(read))
    }
}

/// The call to the function that `caller` returns to, if that is a thin wrapper.
pub fn follow<'a>(caller: Caller, code_at: impl Fn(usize) -> Option<&'a [u8]>) -> Option<Caller> {
    let mut stack = Stack {
        start: caller.stack + WORD,
        pointer: caller.stack + WORD,
        pushed: [None; _],
    };
    let (mut next, mut frame, mut zero_flag) = (caller.return_address(), caller.frame, None);
    let mut is_all_zero = true;

    for _ in 0..MAX_INSTRUCTIONS {
        let (effect, length) = decode(code_at(next)?)?;
        next += length;
        match effect {
            Effect::Return if stack.top()?.is_some() => next = stack.pop()?,
            Effect::Return => {
                let (is_live, stack) = (stack.pointer >= stack.start, stack.pointer);
                return is_live.then_some(Caller { stack, frame });
            }
            Effect::Call(by) => {
                stack.push(next)?;
                next = next.wrapping_add_signed(by);
            }
            Effect::Pop(RSP) | Effect::Compute(Some(RSP), _) | Effect::Foreign(Some(RSP)) => {
                return None;
            }
            Effect::Push(register) => stack.push(if register == RBP { frame } else { 0 })?,
            Effect::Pop(RBP) => frame = stack.pop()?,
            Effect::Pop(_) => stack.pop().map(drop)?,
            Effect::SetFrame => frame = stack.pointer,
            Effect::Leave => {
                stack.pointer = frame;
                frame = stack.pop()?;
            }
            Effect::MoveStack(by) => {
                (stack.pointer, zero_flag) = (stack.pointer.wrapping_add_signed(by), None);
            }
            Effect::Branch(when, _) if zero_flag? != when => {}
            Effect::Jump(by) | Effect::Branch(_, by) => next = next.wrapping_add_signed(by),
            Effect::Compute(_, flag) => zero_flag = flag.or(zero_flag).filter(|_| is_all_zero),
            Effect::Foreign(_) => (zero_flag, is_all_zero) = (None, false),
        }
        if let Effect::Compute(Some(RBP), _) | Effect::Foreign(Some(RBP)) = effect {
            frame = 0;
        }
    }
    None
}
