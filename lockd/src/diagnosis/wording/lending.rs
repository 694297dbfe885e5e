//! What is said of a pool, and of anything else whose waiters and holders the census counts.

use std::collections::HashSet;

use super::Case;
use super::figures::{margin, waiters};
use super::places::{blame, describe};
use super::stuck::stuck_holder;
use crate::diagnosis::cures;
use crate::model::clock::seconds;
use crate::model::steps::Step;
use crate::model::units::{at_least, duration};
use crate::model::{self, Finding, Frame, Guards, Problem, Stack};

pub fn lending(problem: Problem, case: &Case, seconds_lost: f64) -> Finding {
    let counted = case.recent.stats.lending;
    let is_unheld = counted.is_some_and(|lending| lending.held_ns == 0);
    let lending = counted.unwrap_or_default();
    let (total, kind) = (case.total, &case.total.labels.kind);
    let name = &match kind.guards {
        Guards::Semaphore => format!("semaphore {}", total.labels.lock),
        _ => total.labels.lock.clone(),
    };
    let (title, cure) = match problem {
        Problem::PoolTooSmall => (
            format!("Threads wait for the {name}, which is too small for its load"),
            "Enlarge the pool if what it guards has room for more, or make each use of it shorter.",
        ),
        Problem::PoolHeldAcrossCall if lending.is_behind_lock() => (
            format!("Threads wait for the {name}, whose holders wait for a lock"),
            "Cure that lock first: a larger pool would only let more threads queue for it.",
        ),
        Problem::PoolHeldAcrossCall => (
            format!("Threads wait for the {name}, which is held across a slow call"),
            "Give back what was borrowed before that call, and borrow again after it. If it must be kept, enlarge the pool.",
        ),
        Problem::PoolLeak => (
            format!("The {name} is empty, and no thread is seen to use it: it may have leaked"),
            "Look for a path that borrows and does not give back, as after an error or an early return. A larger pool only puts the hang off.",
        ),
        Problem::SlowWork => (
            format!("Threads wait while another does slow work for them: {name}"),
            cures::SLOW_WORK,
        ),
        Problem::HolderBlocked => (
            format!("The holder of {name} sleeps while others wait"),
            "Move the I/O or the sleep out from under the lock.",
        ),
        _ => (
            format!("Threads wait for {name}"),
            "Take the lock less often, or do less under it.",
        ),
    };
    let is_lower_bound = total.longest_wait_is_lower_bound && problem == Problem::PoolLeak;
    let lost = format!(
        "Threads lost {}{} to this. That is {:.1} waiting on average.",
        at_least(is_lower_bound),
        duration(seconds_lost),
        seconds_lost / seconds(case.recent.active_ns).max(f64::MIN_POSITIVE)
    );
    let lent = lending
        .lent()
        .filter(|_| kind.may_lend() && problem != Problem::PoolLeak);
    let lent = lent.map(|lent| match lent.round() as u64 {
        0 | 1 => "1 is lent while they wait.".into(),
        lent => format!("{lent} are lent while they wait."),
    });
    let holders = match problem {
        Problem::PoolLeak => Some(format!(
            "In {:.0}% of the waiting, no thread was in the code that borrows from it.",
            (100.0 * seconds(lending.unheld_ns) / seconds_lost).min(100.0)
        )),
        _ if is_unheld => Some("lockd has not seen who holds it.".into()),
        _ if kind.may_lend() => keeper(case).or_else(|| blame(&total.holder_stacks)),
        _ => blame(&total.holder_stacks),
    };
    let estimate = format!(
        "These are estimates, from samples of the threads{}.",
        margin(case)
    );
    let suspects = stuck_holder(case).filter(|_| problem == Problem::PoolLeak || is_unheld);
    let evidence = [
        Some(lost),
        lent,
        holders,
        askers(&total.waiter_stacks),
        suspects,
        waiters(case),
        total.error.map(|_| estimate),
    ];
    Finding {
        is_lower_bound,
        title,
        evidence: evidence.into_iter().flatten().collect(),
        cure: match (&kind.cure, kind.guards) {
            (Some(own), Guards::Data) => own.to_string(),
            (Some(own), _) => format!("{cure} {own}"),
            (None, _) => cure.into(),
        },
        ..case.finding(problem, seconds_lost)
    }
}

fn own(stack: &Stack) -> impl Iterator<Item = &Frame> {
    stack.frames.iter().filter(|frame| frame.own)
}

/// The function that borrows and then keeps the loan, which waiters and holders have in common.
fn keeper(case: &Case) -> Option<String> {
    let total = case.total;
    // A helper of the sleep may be in both, but has other callers.
    let calls = |stack: &'_ Stack| {
        let names = stack.frames.iter().map(|frame| frame.function.clone());
        Vec::from_iter(names.clone().zip(names.skip(1).map(Some).chain([None])))
    };
    let waited = HashSet::<_>::from_iter(total.waiter_stacks.iter().take(20).flat_map(calls));
    let place = |stack: &Stack| {
        let mut frames = stack.frames.iter().zip(calls(stack));
        frames.position(|(frame, call)| frame.own && waited.contains(&call))
    };
    let (stack, share) = model::heaviest(&total.holder_stacks, |stack| {
        (
            place(stack).map(|index| &*stack.frames[index].function),
            stack.seconds,
        )
    })?;
    let index = place(stack)?;
    let called = stack.frames[..index].last();
    let called = called.map(|frame| format!(" across its call of {}", frame.function));
    Some(format!(
        "{:.0}% of the waiting came while {} held it{}.",
        100.0 * share,
        describe(&stack.frames[index]),
        called.unwrap_or_default()
    ))
}

/// The first function outside the pool's own library.
fn askers(stacks: &[Stack]) -> Option<String> {
    let asker = |stack: &'_ Stack| {
        let package = |frame: &Frame| Step::of(frame).package;
        let first = package(own(stack).next()?);
        let index = stack
            .frames
            .iter()
            .position(|frame| frame.own && package(frame) != first);
        index.or_else(|| stack.frames.iter().position(|frame| frame.own))
    };
    let (stack, share) = model::heaviest(stacks, |stack| {
        (
            asker(stack).map(|index| &*stack.frames[index].function),
            stack.seconds,
        )
    })?;
    let place = describe(&stack.frames[asker(stack)?]);
    Some(format!(
        "{:.0}% of the waiting was in {place}.",
        100.0 * share
    ))
}
