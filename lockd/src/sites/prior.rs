//! What its stack and the rules say of one path, before its site is judged.

use super::observed::Path;
use crate::model::Guards;
use crate::model::census::Sleep;
use crate::model::rules::primitives::Primitive;
use crate::model::rules::{self, Origin, Rule, RuledLock};

#[derive(Clone, Debug, Default)]
pub enum Prior {
    #[default]
    None,
    /// It is no wait of the census's, or a source counts it.
    Excluded,
    /// See [`Verdict::Counted`](super::verdict::Verdict::Counted).
    Counted,
    Idle,
    /// By a rule, or by an earlier verdict.
    Waits(RuledLock),
}

impl Prior {
    /// For a path whose waits a source counts.
    pub fn counted(path: &Path) -> Self {
        match path.is_native() && path.primitives().contains(&Primitive::Semaphore) {
            true => Self::Counted,
            false => Self::Excluded,
        }
    }

    pub fn of(path: &Path, rules: &[Rule]) -> Self {
        let is_wait = [Sleep::Signal, Sleep::Nap].contains(&path.sleep);
        let applies = |rule: &&Rule| match (rule.origin, &rule.lock) {
            _ if [Sleep::Lock, Sleep::Disk, Sleep::Stopped].contains(&path.sleep) => false,
            (Origin::User, _) | (_, None) => true,
            (_, Some(lock)) if lock.guards == Guards::Pool => is_wait,
            _ => path.sleep == Sleep::Signal,
        };
        match rules::find(rules.iter().filter(applies), &path.steps) {
            Some((Rule { lock: None, .. }, _)) => Self::Idle,
            Some((rule, place)) if rule.is_traced() && path.steps[place].call.is_some() => {
                Self::Excluded
            }
            Some((
                Rule {
                    lock: Some(lock), ..
                },
                place,
            )) => Self::Waits(RuledLock {
                name: lock.name_at(&path.steps, place),
                ..lock.clone()
            }),
            None if path.sleep == Sleep::Lock => Self::counted(path),
            None if !is_wait => Self::Excluded,
            None => {
                let is_idle = |primitive: &Primitive| {
                    [Primitive::Join, Primitive::Barrier].contains(primitive)
                };
                match path.own().next().is_none() || path.primitives().iter().any(is_idle) {
                    true => Self::Idle,
                    false => Self::None,
                }
            }
        }
    }
}
