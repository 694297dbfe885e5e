//! What the sources for language runtimes have in common.

mod cache;
mod threads;

use std::collections::HashMap;
use std::sync::Arc;

pub use cache::Cache;
use lockd_common::process::Image;
use lockd_common::runtime::{EAGER_SEARCHES, Walk};
use lockd_common::source::SourceId;
pub use threads::{Explainer, Threads, follow};

use super::context::Context;
use super::sleeps::Occasion;
use crate::bpf::Types;
use crate::bpf::events::Origin;
use crate::model::Unseen;
use crate::model::clock::{self, SECOND};
use crate::process::symbols::Binary;

/// How often a runtime that is starting is looked at again: at first, and then as a part of the time
/// that it has taken so far. One that never can be read must not cost a read at every sample.
const RETRY_NS: u64 = 10_000_000;
const RETRY_PART: u64 = 8;
/// One that has not started after so long is reported. At its process's end, the second applies.
const PATIENCE_NS: (u64, u64) = (10 * SECOND, SECOND);

/// What a source makes of a process.
pub enum Recognition<T> {
    Absent,
    /// It cannot be read yet. If it stays so, this is unseen.
    Starting(Unseen),
    Refused(Unseen),
    Known(T),
}

/// For [`Programs::requires`](crate::bpf::Programs::requires).
pub fn requires_x86_64(_: &Types) -> Result<(), String> {
    (cfg!(target_arch = "x86_64").then_some(())).ok_or_else(|| "it works on x86-64 alone".into())
}

/// `what` names the runtime, with the version or the build that is not understood.
pub fn unseen(what: impl std::fmt::Display, advice: &'static str) -> Unseen {
    Unseen {
        locks: format!("the locks of {what}").into(),
        advice,
        is_runtime: true,
    }
}

/// The first module that `is_it`, with what to add to its link-time addresses.
pub fn module(cx: &Context, is_it: impl Fn(&Binary) -> bool) -> Option<(Arc<Binary>, u64)> {
    let (binary, bias) = cx
        .target
        .space
        .modules()
        .find(|(binary, _)| is_it(binary))?;
    Some((binary.clone(), bias))
}

/// The kernel programs find a runtime's threads by the layout of glibc's.
pub fn has_glibc(cx: &Context) -> bool {
    module(cx, |binary| {
        binary.name == "libc.so.6" || binary.name.starts_with("libc-2.")
    })
    .is_some()
}

enum State<T> {
    /// As of this generation of its address space.
    Absent(u64),
    Starting {
        since: u64,
        tried_at: u64,
        unseen: Unseen,
    },
    Refused,
    Known(T),
}

/// One source's runtime in each image.
pub struct Runtimes<T>(HashMap<Image, State<T>>);

impl<T> Default for Runtimes<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Runtimes<T> {
    pub fn get(&self, image: Image) -> Option<&T> {
        match self.0.get(&image)? {
            State::Known(runtime) => Some(runtime),
            _ => None,
        }
    }

    pub fn get_mut(&mut self, image: Image) -> Option<&mut T> {
        match self.0.get_mut(&image)? {
            State::Known(runtime) => Some(runtime),
            _ => None,
        }
    }

    pub fn remove(&mut self, image: Image) -> Option<T> {
        match self.0.remove(&image)? {
            State::Known(runtime) => Some(runtime),
            _ => None,
        }
    }

    /// Calls `recognise` if its answer may have changed. Returns a runtime that is newly known.
    ///
    /// A new process is looked at when its first stack comes, which is as it first sleeps on a futex.
    pub fn look(
        &mut self,
        cx: &mut Context,
        occasion: Occasion,
        recognise: impl FnOnce(&Context) -> Recognition<T>,
    ) -> Option<&mut T> {
        let has_run = match occasion {
            Occasion::Attach(Origin::Running) => cx.is_selected(),
            Occasion::Attach(Origin::Noticed | Origin::Forked(_)) => {
                !cx.target.is_traced && crate::process::threads::has_several(cx.pid())
            }
            _ => false,
        };
        if has_run {
            cx.refresh_space();
        }
        let (now, generation) = (clock::now(), cx.target.space.generation());
        let since = match self.0.get(&cx.image()) {
            None => now,
            Some(&State::Absent(seen)) if seen != generation => now,
            Some(State::Starting {
                since,
                tried_at,
                unseen,
            }) => {
                let is_last = occasion == Occasion::Detach;
                if now - since
                    > if is_last {
                        PATIENCE_NS.1
                    } else {
                        PATIENCE_NS.0
                    }
                {
                    cx.target.unseen.insert(unseen.clone());
                }
                (now - tried_at > RETRY_NS.max((tried_at - since) / RETRY_PART))
                    .then_some(*since)?
            }
            Some(_) => return None,
        };
        if occasion == Occasion::Detach || !cx.is_selected() {
            return None;
        }
        let state = match recognise(cx) {
            Recognition::Absent => State::Absent(generation),
            Recognition::Starting(unseen) => State::Starting {
                since,
                tried_at: now,
                unseen,
            },
            Recognition::Refused(unseen) => refuse(cx, unseen),
            Recognition::Known(_) if cx.target.runtime.is_some() => {
                let advice = "Profile that runtime with its own tools.";
                refuse(
                    cx,
                    unseen("a second language runtime in one process", advice),
                )
            }
            Recognition::Known(runtime) => State::Known(runtime),
        };
        if let Some(State::Starting { unseen, .. }) = self.0.insert(cx.image(), state)
            && self.get(cx.image()).is_some()
        {
            cx.target.unseen.remove(&unseen);
        }
        self.get_mut(cx.image())
    }
}

fn refuse<T>(cx: &mut Context, unseen: Unseen) -> State<T> {
    cx.target.unseen.insert(unseen);
    State::Refused
}

/// Has the kernel programs ask `source` about the image. Its own maps must be ready.
pub fn start(cx: &mut Context, source: SourceId, walk: Walk) {
    let age_ms = clock::now().saturating_sub(cx.image().since) / 1_000_000;
    tracing::debug!(pid = cx.pid(), "understood its runtime after {age_ms} ms");
    cx.target.runtime = Some(source);
    cx.bpf.start_runtime(cx.image(), walk);
    cx.bpf.add_source(cx.image(), source);
}

/// Whether the kernel programs have looked for the runtime's threads long enough, and in vain.
pub fn threads_are_lost(cx: &Context) -> bool {
    let process = cx.bpf.maps.process(cx.image());
    process.is_some_and(|process| {
        process.runtime.slots[0] == 0 && process.runtime.searches > 4 * EAGER_SEARCHES
    })
}
