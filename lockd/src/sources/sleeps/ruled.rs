//! Lets a rule name a runtime's lock, or call the waits for it idle.

use crate::model::rules::{self, Origin, Rule, RuledLock};
use crate::model::{Guards, Kind, Trace, steps};

/// The inner one is `None` for an idle wait.
pub fn find(rules: &[Rule], waiter: &Trace) -> Option<Option<RuledLock>> {
    // The mutex inside a pool or a work queue is a lock of its own.
    let applies = |rule: &&Rule| match (&rule.lock, rule.origin) {
        (Some(lock), Origin::User | Origin::Platform) => lock.guards != Guards::Pool,
        (lock, origin) => lock.is_none() && origin == Origin::User,
    };
    let steps = steps::of(waiter);
    let (rule, place) = rules::find(rules.iter().filter(applies), &steps)?;
    Some(rule.lock.as_ref().map(|lock| RuledLock {
        name: lock.name_at(&steps, place),
        ..lock.clone()
    }))
}

/// `None` to leave the lock out. Any code may wait for an interpreter's lock, so no rule is about that.
pub fn apply(
    ruled: &Option<Option<RuledLock>>,
    name: String,
    kind: Kind,
) -> Option<(String, Kind)> {
    match ruled
        .as_ref()
        .filter(|_| kind.guards != Guards::Interpreter)
    {
        Some(lock) => lock
            .as_ref()
            .map(|lock| (lock.name.clone(), lock.described(kind.api))),
        None => Some((name, kind)),
    }
}
