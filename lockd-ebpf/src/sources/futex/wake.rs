//! Tells a release from other wake-ups, and says which of the waker's stacks are wanted.

use lockd_common::process::Process;
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::sources::futex::{Futex, FutexCounts, Shape, WAKE_CALL, is_release};
use lockd_common::thread::Thread;

use super::maps;
use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{Release, Stacks};
use crate::state::{processes, threads};

#[inline(never)]
pub fn wake(process: &Process, sleeper: &Thread, release: &mut Release) -> Option<()> {
    let (futex, registers) = (Futex(sleeper.awaited.lock), Registers::current());
    let (counts, word) = (maps::counts(process, futex.0)?, registers.argument::<0>());
    let is_shared = counts.sleeps.shared.inode != 0;
    // A signal wakes a thread too. A shared futex may be anywhere in another process, but is at the
    // same place in its page.
    let compared = if is_shared { 0xfff } else { u64::MAX };
    let is_its_word = (word ^ sleeper.wait.word) & compared == 0;
    let wakes = registers.call() == WAKE_CALL
        || (registers.call() == setting!(calls.futex)
            && is_release(registers.argument::<1>() as u32));
    (wakes && is_its_word).then_some(())?;
    if !futex.shape().suggests_lock() {
        count_waker(counts, futex, sleeper);
    }
    release.address = if is_shared { word } else { futex.address() };
    release.stacks = if counts.may_be_lock(futex.shape()) {
        Stacks::Inside
    } else if counts.wakes.all == NAMING_SAMPLES {
        // Only a futex that is used again and again is worth it.
        Stacks::ForNaming
    } else {
        Stacks::None
    };
    Some(())
}

#[inline(never)]
fn count_waker(counts: &mut FutexCounts, futex: Futex, sleeper: &Thread) -> Option<()> {
    bpf::add(&mut counts.wakes.all, 1);
    let (task, registers) = (Task::current(), Registers::current());
    let waker = threads::known(processes::watched(task.pid())?, task.tid())?;
    waker.has_signalled = 1;
    let word = registers.argument::<0>();
    let slept_on = waker.sources.futex.slept_on.iter();
    slept_on
        .fold(false, |is_peer, &own| is_peer | (own == word & !7))
        .then_some(())?;
    bpf::add(&mut counts.wakes.by_peers, 1);
    bpf::add(
        &mut counts.peer_wait_ns,
        bpf::now().saturating_sub(sleeper.off_since),
    );
    // musl keeps a flag in the top bit of the value, and wakes all at times.
    let surplus = if futex.shape() == Shape::Semaphore {
        bpf::user::<u32>(word)? & (u32::MAX >> 1)
    } else {
        registers.argument::<2>() as u32
    };
    bpf::add(&mut counts.wakes.surplus, (surplus > 1).into());
    Some(())
}
