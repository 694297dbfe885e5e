//! The futexes of one image.

use std::collections::HashMap;

use lockd_common::process::{Image, LockKey};
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::sources::futex::{
    ASSUME_SLEEPING, Call, Futex, FutexCounts, MARK_OWNERLESS, ProcessState, WAIT_CALL, WAITV_CALL,
    owner_in,
};

use super::tracked::{SharedNames, Tracked, class_of};
use crate::bpf::{Control, Table};
use crate::model::{Fact, Hold, Trace, Wait};
use crate::process::memory::{self, Memory};
use crate::process::threads::{self, SystemCall};
use crate::sources::context::Context;
use crate::sources::sleeps::{Listed, Sleeper};

/// What all images share.
pub struct Maps {
    pub users: Table<Image, ProcessState>,
    pub futexes: Table<LockKey, FutexCounts>,
    pub evicted: Table<Image, u64>,
    pub control: Control,
    pub names: SharedNames,
}

#[derive(Default)]
pub struct Futexes {
    tracked: HashMap<Futex, Tracked>,
    /// How many have been removed from the kernel's map.
    evicted: u64,
    has_runtime: bool,
}

impl Futexes {
    pub fn learn_from(&mut self, image: Image, maps: &mut Maps, futex: Futex, trace: &Trace) {
        let tracked = self.tracked.entry(futex).or_default();
        if tracked.learn_from(trace)
            && let Some(counts) = maps.futexes.get(key(image, futex))
            && (tracked.verdict(futex, &counts))
                .is_some_and(|verdict| verdict.is_ownerless(&counts))
        {
            // So that the kernel need not wait until its behaviour shows that.
            maps.control.request(MARK_OWNERLESS, image, &[0, futex.0]);
        }
    }

    /// Another source has come to understand the image's runtime.
    pub fn note_runtime(&mut self, image: Image, maps: &Maps) {
        if !std::mem::replace(&mut self.has_runtime, true) {
            for (key, counts) in maps.futexes.entries().filter(|(key, _)| key.image == image) {
                self.tracked
                    .entry(Futex(key.lock))
                    .or_default()
                    .begun_before_runtime = counts.sleeps.begun;
            }
        }
    }

    pub fn woken_from(&mut self, futex: Futex, trace: &Trace) {
        if let Some(tracked) = self.tracked.get_mut(&futex) {
            tracked.clues.waker.get_or_insert_with(|| trace.clone());
        }
    }

    /// A thread that sleeps already passes no switch until its wait ends, if it ever does.
    pub fn adopt_sleepers(&mut self, cx: &mut Context, maps: &mut Maps) {
        let mut sleepers: HashMap<Futex, u64> = HashMap::new();
        for (outer, task) in threads::all(cx.pid()) {
            let Some(sleeper) = threads::sleeper(cx.pid(), outer, futex_of) else {
                continue;
            };
            let (futex, word) = sleeper.waits_for;
            let values = [task.tid.into(), futex.0, word];
            // The kernel refuses one whose wait an earlier source has explained.
            if maps.control.request(ASSUME_SLEEPING, cx.image(), &values) == 0 {
                continue;
            }
            let seen = sleepers.entry(futex).or_default();
            *seen += 1;
            if futex.shape().suggests_lock() || *seen <= NAMING_SAMPLES {
                let trace = cx.unwind(sleeper.registers, &sleeper.stack);
                self.learn_from(cx.image(), maps, futex, &trace);
                cx.say(Fact::FoundAsleep {
                    tid: task.tid,
                    class: class_of(futex),
                    since: cx.image().since,
                    trace,
                });
            }
        }
    }

    pub fn read(&mut self, cx: &mut Context, maps: &mut Maps, listed: &Listed) {
        for futex in listed.locks.iter().copied().map(Futex) {
            let key = key(cx.image(), futex);
            let Some(counts) = maps.futexes.get(key) else {
                continue;
            };
            let tracked = self.tracked.entry(futex).or_default();
            tracked.count(cx, &mut maps.names, futex, &counts);
            // Right after the reading, so that next to nothing can happen unread.
            if tracked.activity.is_quiet() {
                maps.futexes.remove(key);
                self.tracked.remove(&futex);
                self.evicted += 1;
                maps.evicted.set(key.image, self.evicted);
                cx.say(Fact::Forgotten(class_of(futex)));
            }
        }
        self.say_who_waits(cx, &listed.sleepers);
    }

    /// The threads that sleep on a futex that is a lock, and the owners of those.
    fn say_who_waits(&self, cx: &mut Context, sleepers: &[Sleeper]) {
        let mut owned = HashMap::new();
        for &sleeper in sleepers {
            let futex = Futex(sleeper.lock);
            if let Some(tracked) = self.tracked.get(&futex)
                && let Some(verdict) = tracked.as_lock()
                && let Some(wait) = tracked.activity.wait(class_of(futex), sleeper)
            {
                cx.say(Fact::Waiting(wait));
                owned.extend(verdict.names_owner.then_some((futex, wait)));
            }
        }
        if owned.is_empty() {
            return;
        }
        let holds = memory::with(cx.pid(), move |memory| {
            let hold = |(futex, Wait { class, lock, .. }): (Futex, Wait)| {
                let word = memory.read(futex.owner_word()?).ok()?;
                let (tid, age_ns) = (owner_in(u32::from_ne_bytes(word)), 0);
                Some(Hold {
                    tid,
                    class,
                    lock,
                    age_ns,
                })
            };
            owned.into_iter().filter_map(hold).collect::<Vec<_>>()
        });
        (holds.into_iter().flatten()).for_each(|hold| cx.say(Fact::Holding(hold)));
    }

    pub fn close(mut self, cx: &mut Context, maps: &mut Maps) {
        let image = cx.image();
        let Some(state) = maps.users.get(image) else {
            return;
        };
        // Listing the map is costly, and needless if a sample has told of each entry.
        let all: Vec<Futex> = if self.tracked.len() as u64 + self.evicted >= state.futexes {
            self.tracked.keys().copied().collect()
        } else {
            let keys = maps.futexes.keys().into_iter();
            keys.filter(|key| key.image == image)
                .map(|key| Futex(key.lock))
                .collect()
        };
        for futex in all {
            if let Some(counts) = maps.futexes.get(key(image, futex)) {
                let tracked = self.tracked.entry(futex).or_default();
                tracked.count(cx, &mut maps.names, futex, &counts);
                (tracked.activity).say_if_abandoned(cx, class_of(futex), &counts.sleeps);
            }
            maps.futexes.remove(key(image, futex));
        }
        maps.users.remove(image);
        maps.evicted.remove(image);
    }
}

/// `None` for another system call than `futex`.
pub fn futex_call(call: &SystemCall) -> Option<Call> {
    let [address, operation, value, timeout, ..] = call.arguments;
    (call.number == libc::SYS_futex).then_some(Call {
        address,
        operation: operation as u32,
        value: value as u32,
        timed: timeout != 0,
        stack: call.stack_pointer,
    })
}

/// With the address in the call. `None` too for a wait that is certain to be idle.
fn futex_of(call: &SystemCall, memory: &Memory) -> Option<(Futex, u64)> {
    let ([first, second, _, fourth, fifth, _], stack) = (call.arguments, call.stack_pointer);
    let call = match call.number as i32 {
        WAIT_CALL => Call::of_newer(first, second, fourth, fifth != 0, stack),
        WAITV_CALL => {
            let field = |index: u64| memory.word(first.wrapping_add(8 * index));
            Call::of_newer(field(1)?, field(0)?, field(2)?, fourth != 0, stack)
        }
        _ => futex_call(call)?,
    };
    Some((call.futex(|address| memory.word(address))?, call.address))
}

fn key(image: Image, futex: Futex) -> LockKey {
    let lock = futex.0;
    LockKey { image, lock }
}
