//! Tells from a sighting which futex a thread sleeps on.

use lockd_common::sources::futex::{Call, Futex, ID, owner_in};
use lockd_common::survey::{Activity, Sighting};

use crate::process::memory::Memory;
use crate::sources::survey::{Awaited, Explain, Explained, Sharing};

#[derive(Clone)]
pub struct Futexes;

impl Explain for Futexes {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        let read = |address| memory.word(address);
        let found = || {
            (thread.activity() != Activity::Running).then_some(())?;
            let call = Call::of(
                thread.call,
                libc::SYS_futex as i32,
                thread.arguments,
                thread.registers[1],
                read,
            )?;
            let futex = call.futex(read)?;
            Some(Awaited {
                is_lock: futex.shape().suggests_lock(),
                sharing: if call.is_private() {
                    Sharing::Private
                } else {
                    Sharing::Shared
                },
                word: call.address,
                ..Awaited::lock(ID, futex.0)
            })
        };
        found().map_or(Explained::Not, Explained::Waits)
    }

    fn holder(&mut self, _: &Sighting, key: u64, memory: &Memory) -> Option<u32> {
        memory.u32(Futex(key).owner_word()?).map(owner_in)
    }
}
