//! What the sources of sleeping waits have in common, and all of a source that counts in the kernel's
//! shared map of sleeps.

mod activity;
mod round;
mod ruled;

use std::collections::HashMap;

pub use activity::Activity;
use lockd_common::losses::Loss;
use lockd_common::process::{Image, LockKey};
use lockd_common::sleeps::{SleepCounts, source_of};
use lockd_common::source::SourceId;
pub use round::{Listed, Round, Sleeper};

use super::context::{Context, Scan};
use super::source::{End, News, Notice, RawStack, Reading, Source, Status};
use crate::bpf::Types;
use crate::bpf::events::Origin;
use crate::model::rules::{RuledLock, Rules};
use crate::model::stats::Stats;
use crate::model::text::mask;
use crate::model::{Fact, Holder, Kind, LockClass, Trace, Wait, clock};

/// For [`Programs::requires`](crate::bpf::Programs::requires).
pub fn requires_file_locks(types: &Types) -> Result<(), String> {
    let found = types.tracepoint_arguments("posix_lock_inode").map(drop);
    found.ok_or_else(|| "this kernel was built without CONFIG_FILE_LOCKING".into())
}

pub fn file_name(counts: &SleepCounts) -> Option<String> {
    Some(mask::file(bytemuck::bytes_of(&counts.file_name))).filter(|_| counts.file_name[0] != 0)
}

/// Why a source gets to look at an image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Attach(Origin),
    Sample,
    /// See [`News::Traced`].
    Traced,
    Reading,
    Detach,
}

/// What such a source must add.
pub trait Locks {
    /// A lock with less waiting gets no series.
    const LEAST_WAIT_NS: u64 = 0;

    /// What a waiter's stack can say of its lock.
    type Clue;

    /// Comes first on each occasion.
    fn look(&mut self, _: &mut Context, _: Occasion) {}

    fn clue_from(&mut self, _: &mut Context, _key: u64, _: &Trace) -> Option<Self::Clue> {
        None
    }

    /// `None` to leave the lock out. `clue` is the first that [`Self::clue_from`] gave.
    fn identify(
        &self,
        cx: &Context,
        key: u64,
        counts: &SleepCounts,
        clue: Option<&Self::Clue>,
    ) -> Option<(String, Kind)>;

    /// Whether the image can have an entry for which no waiter's stack was taken.
    fn has_unsampled(&self, _: &Context) -> bool {
        false
    }

    /// Says who waits now, and what more it knows of who holds. `waits` are those of threads, and of the
    /// survey's queues. `wait_of` makes one for a waiter that only the source knows.
    fn say_waits(
        &mut self,
        cx: &mut Context,
        waits: Vec<Wait>,
        _wait_of: &dyn Fn(Sleeper) -> Option<Wait>,
    ) {
        waits
            .into_iter()
            .for_each(|wait| cx.say(Fact::Waiting(wait)));
    }

    fn name_frames(&mut self, _: &mut Context, _: RawStack, native: Trace) -> Trace {
        native
    }

    /// The image's last counts have been read.
    fn forget(&mut self, _: Image) {}

    /// See [`Source::notice`].
    fn notice(&mut self, _: Notice) {}

    /// See [`Status::notes`].
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// See [`Source::problems`].
    fn problems(&mut self) -> Vec<String> {
        Vec::new()
    }
}

struct Tracked<Clue> {
    clue: Option<Clue>,
    /// What a rule for a runtime's frames says of its first waiter's stack. The inner one is `None` if that is idle.
    ruled: Option<Option<RuledLock>>,
    /// What is seen of its holders, once it has a name.
    named: Option<Holder>,
    activity: Activity,
}

impl<Clue> Default for Tracked<Clue> {
    fn default() -> Self {
        Self {
            clue: None,
            ruled: None,
            named: None,
            activity: Activity::default(),
        }
    }
}

pub struct SleepSource<L: Locks> {
    id: SourceId,
    locks: L,
    images: HashMap<Image, HashMap<u64, Tracked<L::Clue>>>,
    listed: HashMap<Image, Listed>,
    rules: Rules,
}

impl<L: Locks + 'static> SleepSource<L> {
    pub fn start(id: SourceId, locks: L) -> Box<dyn Source> {
        let (images, listed, rules) = Default::default();
        Box::new(Self {
            id,
            locks,
            images,
            listed,
            rules,
        })
    }

    fn class(&self, key: u64) -> LockClass {
        let source = self.id;
        LockClass { source, key }
    }

    /// With `is_last`, a lock is named whether a stack has come or not.
    fn count(
        &self,
        cx: &mut Context,
        lock: u64,
        tracked: &mut Tracked<L::Clue>,
        is_last: bool,
    ) -> Option<SleepCounts> {
        let (image, class) = (cx.image(), self.class(lock));
        let traced = cx.bpf.maps.sleeps.get(LockKey { image, lock });
        let surveyed = cx
            .target
            .ledger
            .class(class)
            .map(|class| (class.ended.1, class.waiters));
        if traced.is_none() && surveyed.is_none() {
            return None;
        }
        let (counts, (surveyed_ns, surveyed_waiters)) =
            (traced.unwrap_or_default(), surveyed.unwrap_or_default());
        tracked.activity.note(cx, class, lock, &counts);
        let is_used = counts.begun | counts.holds.count | counts.releasers_seen | surveyed_ns != 0;
        let matters = (is_used && counts.wait_ns.saturating_add(surveyed_ns) >= L::LEAST_WAIT_NS)
            || counts.queue.waiters.away | surveyed_waiters != 0;
        let is_ready = is_last
            || tracked.clue.is_some()
            || !cx.target.ledger.awaits_stack(class, clock::now());
        if tracked.named.is_none()
            && matters
            && is_ready
            && let Some((name, kind)) =
                self.locks
                    .identify(cx, lock, &counts, tracked.clue.as_ref())
            && let Some((name, kind)) = ruled::apply(&tracked.ruled, name, kind)
        {
            tracked.named = Some(kind.shows.holder);
            cx.say(Fact::Named {
                class,
                name,
                kind,
                baseline: &Stats::default(),
            });
        }
        let mut stats = Stats::of_sleeps(&counts);
        stats
            .contended_holds
            .take_if(|_| tracked.named == Some(Holder::Unseen));
        cx.say(Fact::Counted(class, &stats));
        Some(counts)
    }
}

impl<L: Locks + 'static> Source for SleepSource<L> {
    fn attach(&mut self, cx: &mut Context, origin: Origin, _: &mut Scan) -> u64 {
        self.locks.look(cx, Occasion::Attach(origin));
        0
    }

    fn hear(&mut self, cx: &mut Context, news: News) {
        let (key, trace) = match news {
            // Key 0 marks an idle wait.
            News::Waiter(key @ 1.., trace) => (key, Some(trace)),
            News::Holder(key) => (key, None),
            News::Traced => return self.locks.look(cx, Occasion::Traced),
            _ => return,
        };
        let tracked = self
            .images
            .entry(cx.image())
            .or_default()
            .entry(key)
            .or_default();
        if let Some(trace) = trace.filter(|_| tracked.clue.is_none()) {
            tracked.clue = self.locks.clue_from(cx, key, trace);
            if cx.target.runtime == Some(self.id) {
                tracked.ruled = ruled::find(&self.rules, trace);
            }
        }
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        self.locks.look(cx, Occasion::Sample);
        self.locks.name_frames(cx, stack, native)
    }

    fn read(&mut self, cx: &mut Context, _: Reading) -> bool {
        self.locks.look(cx, Occasion::Reading);
        let listed = Listed::take(&mut self.listed, cx, self.id);
        if listed.locks.is_empty() {
            return true;
        }
        let mut known = self.images.remove(&cx.image()).unwrap_or_default();
        for lock in listed.locks {
            let tracked = known.entry(lock).or_default();
            // Right after the reading, so that next to nothing can happen unread.
            if self.count(cx, lock, tracked, false).is_none() || tracked.activity.is_quiet() {
                cx.bpf.forget_sleeps(cx.image(), lock);
                known.remove(&lock);
                cx.say(Fact::Forgotten(self.class(lock)));
            }
        }
        let (source, sleepers) = (self.id, listed.sleepers);
        let wait_of = |sleeper: Sleeper| {
            let tracked = known
                .get(&sleeper.lock)
                .filter(|tracked| tracked.named.is_some())?;
            tracked.activity.wait(
                LockClass {
                    source,
                    key: sleeper.lock,
                },
                sleeper,
            )
        };
        let waits = (sleepers.into_iter())
            .filter_map(|sleeper| known.get(&sleeper.lock)?.activity.as_of_counts(cx, sleeper));
        let waits = waits.filter_map(wait_of).collect();
        self.locks.say_waits(cx, waits, &wait_of);
        self.images.insert(cx.image(), known);
        true
    }

    fn detach(&mut self, cx: &mut Context, _: End) {
        self.locks.look(cx, Occasion::Detach);
        let mut known = self.images.remove(&cx.image()).unwrap_or_default();
        let mut keys = Vec::from_iter(cx.target.ledger.keys(self.id));
        // Listing the map is costly, and needless if a sample has told of each entry.
        if cx.target.may_have_sleeps
            && (self.locks.has_unsampled(cx) || cx.bpf.maps.lost(Loss::STACKS) > 0)
        {
            let all = cx.bpf.maps.sleeps.keys().into_iter();
            let own = all.filter(|key| key.image == cx.image() && source_of(key.lock) == self.id);
            keys.extend(own.map(|key| key.lock));
        }
        keys.into_iter()
            .for_each(|key| _ = known.entry(key).or_default());
        for (lock, mut tracked) in known {
            if let Some(counts) = self.count(cx, lock, &mut tracked, true) {
                (tracked.activity).say_if_abandoned(cx, self.class(lock), &counts);
                cx.bpf.forget_sleeps(cx.image(), lock);
            }
        }
        self.locks.forget(cx.image());
    }

    fn notice(&mut self, notice: Notice) {
        if let Notice::Round(round) = notice {
            self.listed = round.list(
                self.id,
                round.sleeps().filter(|key| source_of(key.lock) == self.id),
            );
        }
        if let Notice::Rules(rules) = notice {
            self.rules = rules.clone();
        }
        self.locks.notice(notice);
    }

    fn status(&self) -> Status {
        Status {
            notes: self.locks.notes(),
            ..Status::default()
        }
    }

    fn problems(&mut self) -> Vec<String> {
        self.locks.problems()
    }
}
