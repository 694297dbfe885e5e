//! The weighted stacks that pprof, folded stacks and the flame graph are all made from.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::output::document::{Document, Frame, Lock, Stack};

/// Whose stacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    #[default]
    Holders,
    Waiters,
}

impl Side {
    pub fn stacks(self, lock: &Lock) -> &[Stack] {
        match self {
            Self::Holders => &lock.holder_stacks,
            Self::Waiters => &lock.waiter_stacks,
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Holders => "Holders, by the waiting they caused",
            Self::Waiters => "Waiters, by the time they waited",
        }
    }
}

pub struct Sample<'a> {
    pub lock: &'a Lock,
    /// Innermost first.
    pub frames: &'a [Frame],
    pub nanoseconds: u64,
}

/// They add up to the time lost to all but unclassified waits: a lock that has no stacks gets
/// one of a single frame that says so.
pub fn samples(snapshot: &Document, side: Side) -> impl Iterator<Item = Sample<'_>> {
    static NOT_SAMPLED: LazyLock<[Frame; 1]> = LazyLock::new(|| {
        [Frame {
            function: "[not sampled]".into(),
            ..Frame::default()
        }]
    });
    let locks = (snapshot.locks.iter()).filter(|lock| !lock.is_unclassified());
    locks
        .flat_map(move |lock| {
            let stacks = side.stacks(lock);
            let whole = (stacks.is_empty()).then(|| (&NOT_SAMPLED[..], lock.seconds_lost()));
            (stacks.iter())
                .map(|stack| (&stack.frames[..], stack.seconds))
                .chain(whole)
                .map(move |(frames, seconds)| Sample {
                    lock,
                    frames,
                    nanoseconds: (seconds * 1e9).round() as u64,
                })
        })
        .filter(|sample| sample.nanoseconds > 0)
}
