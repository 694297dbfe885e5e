//! The leader and followers of a pool. Its idle workers queue at a lock, whose holder, the *leader*,
//! waits for the next piece of work on behalf of all. That queueing is no time lost.

use super::rules::names;
use super::rules::primitives::Primitive;
use super::stack::{Location, Trace};
use super::steps::FUNCTION_BYTES;

/// The call that takes a lock is among so many of a waiter's frames.
const LOCKING_DEPTH: usize = 12;

/// Where a thread's stack parts from a waiter's: in a function to which both have come by the same call.
pub struct Fork<'a> {
    /// How many frames the waiter has inside that function.
    pub waiter_depth: usize,
    /// Those that the other thread has.
    frames: &'a [Location],
}

pub fn fork<'a>(other: &'a Trace, waiter: &Trace) -> Option<Fork<'a>> {
    let is_fork = |theirs: &[Location], own: &[Location]| {
        theirs[1] == own[1] && theirs[0] != own[0] && in_one_function(&theirs[0], &own[0], &own[1])
    };
    let mut callers = waiter.windows(2).take(LOCKING_DEPTH).enumerate();
    callers.find_map(|(waiter_depth, own)| {
        let depth = other.windows(2).position(|theirs| is_fork(theirs, own))?;
        let frames = &other[..depth];
        Some(Fork {
            waiter_depth,
            frames,
        })
    })
}

fn in_one_function(first: &Location, second: &Location, caller: &Location) -> bool {
    if first.is_named() {
        return first.function() == second.function();
    }
    first
        .module()
        .is_some_and(|_| first.module() == second.module())
        && match (first.entry(), second.entry()) {
            // One call in the runtime starts every thread.
            (None, None) => {
                !caller.is_runtime() && first.address.abs_diff(second.address) < FUNCTION_BYTES
            }
            (first, second) => first == second,
        }
}

impl Fork<'_> {
    /// Whether the other thread, which sleeps, waits for work. A read may as well be for an answer, and so
    /// may a poll deep inside a client.
    pub fn waits_for_work(&self) -> bool {
        let name = |frame: &Location| {
            names::of_function(&frame.function().unwrap_or_default()).into_owned()
        };
        let innermost = Vec::from_iter(self.frames.iter().take(4).map(name));
        let sleeps_in = |call: Primitive| innermost.iter().any(|name| call.includes(name));
        let of_channel = |name: &str| Primitive::Channel.includes(name);
        let receives = |name: String| of_channel(&name) && names::is_among(&name, &["*::recv*"]);
        let is_wrapper = |frame: &&Location| !frame.is_runtime() && !of_channel(&name(frame));
        let wrappers = || self.frames.iter().filter(is_wrapper).count();
        sleeps_in(Primitive::Accept)
            || (sleeps_in(Primitive::Poll) && wrappers() <= 1)
            || (self.frames.iter().map(name).any(receives) && wrappers() == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_that_sleeps_in_the_programs_own_accept_is_no_leader() {
        for (function, waits_for_work) in [
            ("__libc_accept", true),
            ("sun.nio.ch.Net.accept", true),
            ("std::sync::mpmc::list::Channel<T>::recv", true),
            ("org.shop.Order.accept", false),
            ("Visitor.accept", false),
            ("shop::mpsc::Client::recv_reply", false),
        ] {
            let frames = &[Location::placeholder(function)];
            let fork = Fork {
                waiter_depth: 0,
                frames,
            };
            assert_eq!(fork.waits_for_work(), waits_for_work, "{function}");
        }
    }
}
