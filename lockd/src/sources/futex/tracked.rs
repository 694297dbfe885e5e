//! One futex: what it is, what it is called, and when it was last in use.

use lockd_common::sources::futex::{Futex, FutexCounts, ID, Shape};

use super::classify::{self, Hint, Verdict};
use super::kinds::FutexKind;
use crate::model::clock::{self, SECOND};
use crate::model::stats::Stats;
use crate::model::{Api, Fact, LockClass, Trace};
use crate::process::symbols::AddressSpace;
use crate::sources::context::Context;

/// A futex that has been quiet for this long is forgotten: its address may soon be another's.
const QUIET_NS: u64 = 5 * SECOND;

pub fn class_of(futex: Futex) -> LockClass {
    LockClass {
        source: ID,
        key: futex.0,
    }
}

#[derive(Default)]
pub struct Tracked {
    hint: Hint,
    /// Of the calls seen to sleep on it, the first by name, which varies least from run to run.
    site: Option<String>,
    verdict: Option<Verdict>,
    /// The verdict under which it has been named.
    named: Option<Verdict>,
    begun: u64,
    active_at: u64,
    /// When it was last seen to be released, or zero.
    pub released_at: u64,
}

impl Tracked {
    /// Learns from the stack of a thread that sleeps on it. Returns whether that has shown it to be
    /// a lock without an owner word.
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
        let is_ownerless =
            hint > self.hint && matches!(hint, Hint::Lock(kind) if kind.api() != Api::Pthread);
        let site = caller
            .or(trace.last())
            .and_then(|location| location.call_site());
        if hint > self.hint
            || self.site.is_none()
            || (hint == self.hint && site.is_some() && site < self.site)
        {
            self.hint = hint.max(self.hint);
            self.site = site;
        }
        is_ownerless
    }

    /// Takes in a reading, and passes it on unless the futex is idle or another source's.
    pub fn count(&mut self, cx: &mut Context, futex: Futex, counts: &FutexCounts) {
        if std::mem::replace(&mut self.begun, counts.begun) != counts.begun
            || counts.waiters.away != 0
        {
            self.active_at = clock::now();
        }
        self.released_at = counts.hold.released_at;
        let is_settled = |verdict: Verdict| verdict.kind != FutexKind::Unclassified;
        if !self.verdict.is_some_and(is_settled) {
            self.verdict = classify::classify(futex.shape(), self.hint, counts);
        }
        let covered = &cx.target.covered;
        let Some(verdict) = self
            .verdict
            .filter(|verdict| !covered.contains(&verdict.kind.api()))
        else {
            return;
        };
        if self.named != Some(verdict) {
            self.named = Some(verdict);
            cx.say(Fact::Named {
                class: class_of(futex),
                name: self.name(futex, verdict, &cx.target.space),
                kind: verdict.described(),
                baseline: &Stats::default(),
            });
        }
        cx.say(Fact::Counted(class_of(futex), &verdict.stats(counts)));
    }

    pub fn is_quiet(&self) -> bool {
        clock::now() - self.active_at > QUIET_NS
    }

    /// The verdict, if it is known to be a lock.
    pub fn as_lock(&self) -> Option<Verdict> {
        self.named
            .filter(|verdict| verdict.kind != FutexKind::Unclassified)
    }

    fn name(&self, futex: Futex, verdict: Verdict, space: &AddressSpace) -> String {
        if self.hint == Hint::Parker {
            return "thread parker".into();
        }
        let lock = match futex.shape() {
            Shape::Two if verdict.kind.is_glibc_rwlock() => futex.rwlock(),
            Shape::Three if !verdict.kind.is_glibc_rwlock() => futex.address(),
            _ => futex.lock(),
        };
        let name = space.global(lock).or_else(|| self.site.clone());
        name.unwrap_or_else(|| "unknown".into())
    }
}
