//! What the survey makes of a thread that naps between its tries for a [polled](lockd_common::polled) lock.

use lockd_common::sleeps::source_of;
use lockd_common::survey::Sighting;
use lockd_common::wait::NO_WAKE;

use super::survey::{Awaited, Explained, Retries, Sharing};
use crate::bpf::calls;
use crate::model::clock;
use crate::process::memory::Memory;

pub fn is_short_nap(thread: &Sighting, memory: &Memory) -> bool {
    let [first, second, third, ..] = thread.arguments;
    let read = |address| memory.read::<16>(address).ok().map(bytemuck::cast);
    lockd_common::polled::is_short_nap(
        calls().naps,
        thread.call,
        [first, second, third],
        clock::now(),
        read,
    )
}

/// The thread waits for the lock that the kernel has told.
pub fn wait(thread: &Sighting) -> Explained {
    Explained::Waits(Awaited {
        sharing: Sharing::Shared,
        word: NO_WAKE,
        retries: if thread.grants == 0 {
            Retries::Seldom
        } else {
            Retries::While(thread.grants)
        },
        ..Awaited::lock(source_of(thread.awaited), thread.awaited)
    })
}
