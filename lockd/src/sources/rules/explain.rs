//! Looks up the verdict on a sighted thread's stack, as the kernel programs do on a sleeper's.

use lockd_common::sleeps::source_of;
use lockd_common::sources::rules::{self as kernel, BY_FILE, ID, IDLE, MANY, NO_RULE};
use lockd_common::survey::{Activity, Sighting};
use lockd_common::wait::ANY_WAKE;

use super::verdicts::Written;
use crate::process::memory::Memory;
use crate::sources::polled;
use crate::sources::survey::{Awaited, Explain, Explained, Retries, Sharing};

#[derive(Clone)]
pub struct Explainer {
    pub family: u64,
    pub written: Written,
}

impl Explain for Explainer {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        if thread.call < 0 || matches!(thread.activity(), Activity::Running | Activity::Blocked) {
            return Explained::Not;
        }
        let [instruction, stack, ..] = thread.registers;
        let site = kernel::site(
            self.family,
            instruction,
            thread.thread_pointer.wrapping_sub(stack),
        );
        let verdict = self.written.get(site).and_then(|offsets| {
            let farthest = (0..kernel::PROBES)
                .map(|probe| offsets >> (16 * probe) & 0xffff)
                .max();
            let bytes = memory.bytes(stack, 8 * (farthest? as usize + 1));
            let read = |offset: u64| {
                bytes
                    .get(offset as usize..)
                    .and_then(<[u8]>::first_chunk)
                    .map_or(0, |word| u64::from_ne_bytes(*word))
            };
            self.written.get(kernel::chain(site, offsets, read))
        });
        match verdict {
            // A thread that has not slept there has been preempted in a call.
            None if thread.activity() != Activity::Asleep => Explained::Not,
            None => Explained::NeedsStack,
            Some(NO_RULE) => Explained::Not,
            Some(IDLE) => Explained::Idle,
            Some(verdict) if verdict & BY_FILE == 0 => Explained::Waits(Awaited {
                sharing: if verdict & MANY != 0 {
                    Sharing::Many
                } else {
                    Sharing::Private
                },
                word: ANY_WAKE,
                retries: Retries::Seldom,
                ..Awaited::lock(ID, kernel::key(verdict, 0))
            }),
            Some(_) if source_of(thread.awaited) == ID => polled::wait(thread),
            Some(_) => Explained::Not,
        }
    }

    fn is_inherited(&self) -> bool {
        true
    }
}
