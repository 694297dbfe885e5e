//! The futexes of one image.

use std::collections::{HashMap, HashSet};

use lockd_common::process::{Image, LockKey};
use lockd_common::sources::futex::{Futex, FutexCounts, ID, MARK_LOCK, ProcessState, owner_in};

use super::classify::Verdict;
use super::tracked::{SharedNames, Tracked, class_of};
use crate::bpf::{Control, Table};
use crate::model::{Fact, Hold, Trace, Wait};
use crate::process::memory;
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
            && (tracked.verdict(futex, &counts)).is_some_and(Verdict::is_lock)
        {
            // So that the kernel need not wait until its behaviour shows that.
            maps.control.request(MARK_LOCK, image, &[futex.0]);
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

    pub fn read(&mut self, cx: &mut Context, maps: &mut Maps, listed: &Listed) {
        for futex in listed.locks.iter().copied().map(Futex) {
            let key = key(cx.image(), futex);
            let tracked = self.tracked.entry(futex).or_default();
            let traced = maps.futexes.get(key);
            let counts = tracked.count(cx, &mut maps.names, futex, traced, false);
            if traced
                .is_some_and(|traced| traced.is_lock == 0 && !traced.may_be_lock(futex.shape()))
                && tracked.as_lock().is_some()
            {
                maps.control.request(MARK_LOCK, key.image, &[futex.0]);
            }
            // Right after the reading, so that next to nothing can happen unread.
            if counts.is_none() || tracked.activity.is_quiet() {
                self.tracked.remove(&futex);
                if traced.is_some() {
                    maps.futexes.remove(key);
                    self.evicted += 1;
                    maps.evicted.set(key.image, self.evicted);
                }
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
                && let Some(sleeper) = tracked.activity.as_of_counts(cx, sleeper)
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
        let mut all: HashSet<Futex> = cx.target.ledger.keys(ID).map(Futex).collect();
        let made = maps.users.get(image).map_or(0, |state| state.futexes);
        all.extend(self.tracked.keys());
        // Listing the map is costly, and needless if a sample has told of each entry.
        let is_listed = |futex: &&Futex| maps.futexes.get(key(image, **futex)).is_some();
        if all.iter().filter(is_listed).count() as u64 + self.evicted < made {
            let keys = maps.futexes.keys().into_iter();
            all.extend(
                keys.filter(|key| key.image == image)
                    .map(|key| Futex(key.lock)),
            );
        }
        for futex in all {
            let (tracked, traced) = (
                self.tracked.entry(futex).or_default(),
                maps.futexes.get(key(image, futex)),
            );
            if let Some(counts) = tracked.count(cx, &mut maps.names, futex, traced, true) {
                (tracked.activity).say_if_abandoned(cx, class_of(futex), &counts.sleeps);
            }
            maps.futexes.remove(key(image, futex));
        }
        if made != 0 {
            maps.users.remove(image);
            maps.evicted.remove(image);
        }
    }
}

fn key(image: Image, futex: Futex) -> LockKey {
    let lock = futex.0;
    LockKey { image, lock }
}
