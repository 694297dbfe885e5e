//! Finds what was inlined into a stack's frames. Reading DWARF can take seconds, so it has a thread of its own.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread;

use crate::model::steps::{self, Step, Steps};
use crate::model::{Location, Trace};

/// Requests beyond so many are made again later.
const MOST_PENDING: usize = 256;

pub type Answer = Arc<OnceLock<Steps>>;

static REQUESTS: LazyLock<SyncSender<(Trace, Answer)>> = LazyLock::new(|| {
    let (requests, inbox) = mpsc::sync_channel::<(Trace, Answer)>(MOST_PENDING);
    let serve = move || {
        // The answer is no longer wanted once its process has gone.
        for (trace, answer) in inbox
            .iter()
            .filter(|request| Arc::strong_count(&request.1) > 1)
        {
            let all = trace.iter().flat_map(steps_at).map(Arc::new);
            let _ = answer.set(steps::finish(all.collect()));
        }
    };
    let _ = thread::Builder::new()
        .name("lockd-inlined".into())
        .spawn(serve);
    requests
});

/// No program's code is inlined into libc's.
fn steps_at(location: &Location) -> Vec<Step> {
    let is_library = location
        .module()
        .is_some_and(|module| module.contains(".so"));
    match is_library && location.is_runtime() {
        true => Step::at(location),
        false => Step::with_inlined(location),
    }
}

pub fn ask(trace: &Trace) -> Option<Answer> {
    let answer = Answer::default();
    REQUESTS.try_send((trace.clone(), answer.clone())).ok()?;
    Some(answer)
}
