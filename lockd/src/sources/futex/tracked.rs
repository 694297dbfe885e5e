//! One futex: what it is, what it is called, and when it was last in use.

use std::collections::HashMap;

use lockd_common::sleeps::SharedLock;
use lockd_common::sources::futex::{Futex, FutexCounts, ID, Shape};

use super::classify::{self, Hint, Verdict};
use super::kinds::FutexKind;
use crate::model::rules::primitives::Primitive;
use crate::model::stats::Stats;
use crate::model::{Clues, Fact, Location, LockClass, Trace, clock};
use crate::process::mappings;
use crate::process::symbols::AddressSpace;
use crate::sources::context::Context;
use crate::sources::sleeps::{self, Activity};
use crate::sources::survey::Sharing;

/// A function that takes a lock is this near the top of a sleeper's stack.
const LOCKING_DEPTH: usize = 4;
const MOST_SHARED_NAMES: usize = 4096;

pub fn class_of(futex: Futex) -> LockClass {
    LockClass {
        source: ID,
        key: futex.0,
    }
}

/// The name that each lock in shared memory got first, so that all processes give it the same.
#[derive(Default)]
pub struct SharedNames(HashMap<SharedLock, String>);

impl SharedNames {
    fn agree_on(&mut self, lock: SharedLock, name: String) -> String {
        if lock.inode == 0 {
            return name;
        }
        if self.0.len() >= MOST_SHARED_NAMES {
            self.0.clear();
        }
        self.0.entry(lock).or_insert(name).clone()
    }
}

#[derive(Default)]
pub struct Tracked {
    hint: Hint,
    /// Of the calls seen to sleep on it, the first by name, which varies least from run to run.
    site: Option<Location>,
    /// Kept until it is known to be a lock.
    pub clues: Clues,
    verdict: Option<Verdict>,
    /// The verdict under which it has been named.
    named: Option<Verdict>,
    pub activity: Activity,
    /// Where it is in shared memory, if the survey has had to look that up.
    located: Option<Option<(SharedLock, Vec<u8>)>>,
    /// How many sleeps had begun when another source came to understand the process's runtime.
    pub begun_before_runtime: u64,
}

impl Tracked {
    /// Learns from the stack of a thread that sleeps on it. Returns whether that has told more of
    /// what it is.
    pub fn learn_from(&mut self, trace: &Trace) -> bool {
        if self.named.is_some() && self.hint != Hint::None {
            return false;
        }
        let mut runtime = Vec::new();
        let caller = trace.iter().find(|location| {
            let is_runtime = location.is_runtime();
            runtime.extend(is_runtime.then(|| location.function().unwrap_or_default()));
            !is_runtime
        });
        // In a stripped or static program, the innermost frame may pass for the caller.
        let caller = if runtime.is_empty() {
            trace.get(2).or(caller)
        } else {
            caller
        };
        let hint = Hint::of(runtime.iter().map(String::as_str));
        // It is named only when it is read, by which time better symbols may have come.
        let site = caller
            .or(trace.last())
            .filter(|location| location.code.is_some())
            .cloned();
        // A runtime's own frames come only once it is understood, and say more.
        let name = |site: &Option<Location>| {
            Some((!site.as_ref()?.is_named(), site.as_ref()?.call_site()))
        };
        let is_news = hint > self.hint;
        if is_news
            || self.site.is_none()
            || (hint == self.hint && site.is_some() && name(&site) < name(&self.site))
        {
            self.hint = hint.max(self.hint);
            self.site = site;
            self.clues.sleeper = Some(trace.clone());
        }
        is_news
    }

    /// As far as the stacks so far, and these counts, tell.
    pub fn verdict(&self, futex: Futex, counts: &FutexCounts) -> Option<Verdict> {
        let settled = self
            .verdict
            .filter(|verdict| verdict.kind != FutexKind::Unclassified);
        settled.or_else(|| classify::classify(futex.shape(), self.hint, counts))
    }

    /// Takes in a reading, and passes it on unless the futex is idle or another source's. Returns the counts,
    /// if the trace or the survey has any. With `is_last`, it is named whether a stack has come or not.
    pub fn count(
        &mut self,
        cx: &mut Context,
        names: &mut SharedNames,
        futex: Futex,
        traced: Option<FutexCounts>,
        is_last: bool,
    ) -> Option<FutexCounts> {
        let counts = self.with_survey(cx, futex, traced)?;
        self.activity
            .note(cx, class_of(futex), futex.lock(), &counts.sleeps);
        let awaits_stack = cx.target.ledger.awaits_stack(class_of(futex), clock::now());
        if self.site.is_some() || !awaits_stack || (is_last && futex.shape().suggests_lock()) {
            self.say(cx, names, futex, &counts);
        }
        Some(counts)
    }

    /// Adds what the survey knows of how the futex is used, and none of its waiting.
    fn with_survey(
        &mut self,
        cx: &Context,
        futex: Futex,
        traced: Option<FutexCounts>,
    ) -> Option<FutexCounts> {
        let Some(surveyed) = cx.target.ledger.class(class_of(futex)) else {
            return traced;
        };
        let mut counts = traced.unwrap_or_default();
        counts.repeats += surveyed.ended.0.saturating_sub(1);
        counts.owners_sought += surveyed.owners.0;
        counts.owners_seen += surveyed.owners.1;
        if counts.is_located == 0 && surveyed.sharing != Sharing::Private {
            let locate = || mappings::shared_at(cx.pid(), futex.address());
            if let Some((shared, name)) = self.located.get_or_insert_with(locate) {
                let room = bytemuck::bytes_of_mut(&mut counts.sleeps.file_name);
                room.iter_mut()
                    .take(63)
                    .zip(name)
                    .for_each(|(into, byte)| *into = *byte);
                counts.sleeps.shared = *shared;
            }
        }
        Some(counts)
    }

    fn say(
        &mut self,
        cx: &mut Context,
        names: &mut SharedNames,
        futex: Futex,
        counts: &FutexCounts,
    ) {
        self.verdict = self.verdict(futex, counts);
        let is_runtimes = cx.target.runtime.is_some() && self.may_be_a_runtimes(cx, futex, counts);
        let (covered, class) = (&cx.target.covered, class_of(futex));
        let Some(verdict) = self
            .verdict
            .filter(|verdict| !covered.contains(&verdict.kind.api()))
            .filter(|_| !is_runtimes)
        else {
            return;
        };
        if self.named != Some(verdict) {
            self.named = Some(verdict);
            let name = self.name(futex, verdict, counts, &cx.target.space);
            cx.say(Fact::Named {
                class,
                name: names.agree_on(counts.sleeps.shared, name),
                kind: verdict.kind.described(),
                baseline: &Stats::default(),
            });
        }
        cx.say(Fact::Counted(class, &verdict.stats(counts)));
        if verdict.kind == FutexKind::Unclassified {
            self.clues.resembles_lock =
                classify::is_woken_by_peers(counts) || self.sleeps_in_a_lock();
            cx.say(Fact::Unexplained(class, self.clues.clone()));
        } else {
            self.clues = Clues::default();
        }
    }

    /// A runtime's threads sleep on futexes before its source has understood it.
    fn may_be_a_runtimes(&self, cx: &Context, futex: Futex, counts: &FutexCounts) -> bool {
        match self.verdict.map(|verdict| verdict.kind) {
            Some(FutexKind::Unclassified) => {
                let since = (counts.sleeps.begun).saturating_sub(self.begun_before_runtime);
                since < classify::LEAST_PEER_WAKES || !classify::is_woken_by_peers(counts)
            }
            _ => {
                counts.sleeps.ended == self.begun_before_runtime
                    && counts.sleeps.queue.waiters.away == 0
                    && cx
                        .target
                        .ledger
                        .class(class_of(futex))
                        .is_none_or(|class| class.ended.0 + class.waiters == 0)
            }
        }
    }

    fn sleeps_in_a_lock(&self) -> bool {
        let frames = self.clues.sleeper.iter().flat_map(|trace| trace.iter());
        let mut functions = frames
            .filter_map(|location| location.function())
            .take(LOCKING_DEPTH);
        self.hint <= Hint::Parker
            && functions.any(|function| Primitive::Locking.includes(&function))
    }

    /// The verdict, if it is known to be a lock.
    pub fn as_lock(&self) -> Option<Verdict> {
        self.named
            .filter(|verdict| verdict.kind != FutexKind::Unclassified)
    }

    fn name(
        &self,
        futex: Futex,
        verdict: Verdict,
        counts: &FutexCounts,
        space: &AddressSpace,
    ) -> String {
        if verdict.kind == FutexKind::MallocLock {
            return "malloc".into();
        }
        let lock = match futex.shape() {
            Shape::Two if verdict.kind.is_glibc_rwlock() => futex.rwlock(),
            Shape::Three if !verdict.kind.is_glibc_rwlock() => futex.address(),
            _ => futex.lock(),
        };
        // Shared memory without a name has one of the kernel's, and glibc maps a new semaphore's
        // file under a temporary one.
        let is_chosen = |name: &String| {
            !["dev/zero", "SYSV", "sem."]
                .iter()
                .any(|start| name.starts_with(start))
        };
        let in_file = sleeps::file_name(&counts.sleeps)
            .filter(is_chosen)
            .map(|file| {
                let offset = counts
                    .sleeps
                    .shared
                    .offset
                    .wrapping_sub(futex.address().wrapping_sub(lock));
                format!("{file}+{offset:#x}")
            });
        let name = in_file
            .or_else(|| space.global(lock))
            .or_else(|| self.site.as_ref()?.call_site());
        name.unwrap_or_else(|| "unknown".into())
    }
}
