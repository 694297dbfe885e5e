//! Finds the function that a task has in common with a waiter.

use std::sync::Arc;

use super::observed::{Observed, Path, PathId};
use super::words;
use crate::model::steps::Step;

/// No more of a site's paths are compared.
const MOST_WAITERS: usize = 32;

/// Where a task's stack parts from a waiter's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fork {
    /// The index of that function among the waiter's steps, and among the other's.
    pub waiter: usize,
    pub other: usize,
}

/// The innermost of the waiter's own functions that the other is in too. It must have been called from the same
/// function, since it may be a helper that serves for many things.
pub fn fork(waiter: &Path, other: &Path) -> Option<Fork> {
    let first = words::site(waiter)?;
    waiter
        .own()
        .filter(|&index| index >= first)
        .find_map(|index| {
            let is_fork = |&at: &usize| {
                let (own, theirs) = (&waiter.steps[index], &other.steps[at]);
                let callers = callers(&waiter.steps[index + 1..], &other.steps[at + 1..]);
                let has_same_caller = match callers {
                    // One call in libc starts every thread.
                    Some((caller, other)) if own.function.is_empty() => {
                        caller == other
                            && (caller.is_own || own.position.abs_diff(theirs.position) < 1024)
                    }
                    Some((caller, other)) => caller.is_in_function_of(other),
                    // Without a symbol, only a caller tells one function from its neighbours.
                    None => !own.function.is_empty() || own == theirs,
                };
                own.is_in_function_of(theirs) && has_same_caller
            };
            let found = other.own().find(is_fork)?;
            Some(Fork {
                waiter: index,
                other: found,
            })
        })
}

/// The first of each. What was inlined may be known of only one stack, and is then left out.
fn callers<'a>(one: &'a [Arc<Step>], other: &'a [Arc<Step>]) -> Option<(&'a Step, &'a Step)> {
    let has_frame = |step: &Step| step.call.is_some();
    let is_alike = has_frame(one.first()?) == has_frame(other.first()?);
    let first = |steps: &'a [Arc<Step>]| {
        let found = steps.iter().find(|step| is_alike || has_frame(step));
        &**found.unwrap_or(&steps[0])
    };
    Some((first(one), first(other)))
}

/// How far a fork is from the wait. The nearer it is, the likelier a task that has gone on there is to hold.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance {
    /// How many of the waiter's own functions are inside it.
    pub depth: usize,
    /// How far the other's call comes after the waiter's.
    after: u64,
}

/// The nearest of a path's forks from the site's, and the waiter's path that it is in.
pub fn nearest(
    observed: &Observed,
    site: &[PathId],
    other: &Path,
) -> Option<(Distance, PathId, Fork)> {
    let forks = site.iter().take(MOST_WAITERS).filter_map(|&waiter| {
        let path = &observed.paths[waiter];
        let fork = fork(path, other)?;
        let (asked, went) = (&path.steps[fork.waiter], &other.steps[fork.other]);
        let distance = Distance {
            depth: path.own().take_while(|&own| own < fork.waiter).count(),
            after: went.position.wrapping_sub(asked.position),
        };
        Some((distance, waiter, fork))
    });
    forks.min_by_key(|found| found.0.depth)
}
