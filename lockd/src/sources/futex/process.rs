//! The futexes of one image.

use std::collections::HashMap;

use lockd_common::process::{Image, LockKey};
use lockd_common::sources::futex::{
    ASSUME_SLEEPING, Call, Futex, FutexCounts, NAMING_SAMPLES, ProcessState, Shape, owner_in,
};

use super::tracked::{Tracked, class_of};
use crate::bpf::{Control, Table};
use crate::model::{Fact, Hold, LockId, Trace, Wait, clock};
use crate::process::memory::{self, Memory};
use crate::process::threads::{self, SystemCall};
use crate::sources::context::Context;

pub struct Maps {
    pub users: Table<Image, ProcessState>,
    pub futexes: Table<LockKey, FutexCounts>,
    pub ownerless: Table<LockKey, u8>,
    pub evicted: Table<Image, u64>,
    pub control: Control,
}

impl Maps {
    fn remove(&mut self, key: LockKey) {
        self.futexes.remove(key);
        self.ownerless.remove(key);
    }
}

/// What the kernel's maps have of one image.
#[derive(Default)]
pub struct Listed {
    pub futexes: Vec<Futex>,
    pub sleepers: Vec<Sleeper>,
}

pub struct Sleeper {
    pub tid: u32,
    pub futex: Futex,
    pub since: u64,
}

#[derive(Default)]
pub struct Futexes {
    tracked: HashMap<Futex, Tracked>,
    /// How many have been removed from the kernel's map.
    evicted: u64,
}

impl Futexes {
    pub fn learn_from(&mut self, image: Image, maps: &mut Maps, futex: Futex, trace: &Trace) {
        if self.tracked.entry(futex).or_default().learn_from(trace) {
            // So that the kernel takes its holders' stacks as they unlock.
            maps.ownerless.set(key(image, futex), 1);
        }
    }

    /// A thread that sleeps already passes no switch until its wait ends, if it ever does.
    pub fn adopt_sleepers(&mut self, cx: &mut Context, maps: &mut Maps) {
        let mut sleepers: HashMap<Futex, u64> = HashMap::new();
        for (outer, task) in threads::all(cx.pid()) {
            let Some(sleeper) = threads::sleeper(cx.pid(), outer, futex_of) else {
                continue;
            };
            let futex = sleeper.waits_for;
            let values = [task.tid.into(), futex.0];
            // The kernel refuses one whose wait an earlier source has explained.
            if maps.control.request(ASSUME_SLEEPING, cx.image(), &values) == 0 {
                continue;
            }
            let seen = sleepers.entry(futex).or_default();
            *seen += 1;
            if futex.shape() != Shape::Other || *seen <= NAMING_SAMPLES {
                let trace = cx.unwind(sleeper.registers, &sleeper.stack);
                self.learn_from(cx.image(), maps, futex, &trace);
                cx.say(Fact::FoundAsleep {
                    tid: task.tid,
                    class: class_of(futex),
                    trace,
                });
            }
        }
    }

    pub fn read(&mut self, cx: &mut Context, maps: &mut Maps, listed: &Listed) {
        for &futex in &listed.futexes {
            let key = key(cx.image(), futex);
            let Some(counts) = maps.futexes.get(key) else {
                continue;
            };
            let tracked = self.tracked.entry(futex).or_default();
            tracked.count(cx, futex, &counts);
            // Right after the reading, so that next to nothing can happen unread.
            if tracked.is_quiet() {
                maps.remove(key);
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
        let (image, now) = (cx.image(), clock::now());
        let mut owned = Vec::new();
        for &Sleeper { tid, futex, since } in sleepers {
            let tracked = self.tracked.get(&futex);
            let Some((tracked, verdict)) = tracked.zip(tracked.and_then(Tracked::as_lock)) else {
                continue;
            };
            cx.say(Fact::Waiting(Wait {
                tid,
                class: class_of(futex),
                lock: lock_of(image, futex),
                since,
                age_ns: now.saturating_sub(since),
                still_ns: now.saturating_sub(since.max(tracked.released_at)),
            }));
            owned.extend(verdict.names_owner.then_some(futex));
        }
        if owned.is_empty() {
            return;
        }
        owned.sort_unstable_by_key(|futex| futex.0);
        owned.dedup();
        let holds = memory::with(cx.pid(), move |memory| {
            let hold = |futex: Futex| {
                let word = memory.read(futex.owner_word()?).ok()?;
                Some(Hold {
                    tid: owner_in(u32::from_ne_bytes(word)),
                    class: class_of(futex),
                    lock: lock_of(image, futex),
                    age_ns: 0,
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
                self.tracked
                    .entry(futex)
                    .or_default()
                    .count(cx, futex, &counts);
                if counts.abandoned_ns != 0 {
                    cx.say(Fact::Abandoned(Wait {
                        tid: 0,
                        class: class_of(futex),
                        lock: lock_of(image, futex),
                        since: 0,
                        age_ns: counts.abandoned_ns,
                        still_ns: counts.abandoned_ns,
                    }));
                }
            }
            maps.remove(key(image, futex));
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

/// `None` too for a wait that is certain to be idle.
fn futex_of(call: &SystemCall, memory: &Memory) -> Option<Futex> {
    futex_call(call)?.futex(|address| memory.word(address))
}

fn key(image: Image, futex: Futex) -> LockKey {
    let lock = futex.0;
    LockKey { image, lock }
}

fn lock_of(image: Image, futex: Futex) -> LockId {
    let address = futex.lock();
    LockId::Private { image, address }
}
