//! Recognises the event loops whose tasks wait for locks with no thread asleep.

use std::borrow::Cow;

use crate::model::{Frame, Unseen};

/// The end of the path of the file that has each loop.
static LOOPS: [(&[&str], Unseen); 2] = [
    (
        &["/asyncio/base_events.py", "/asyncio/runners.py"],
        unseen(
            "the locks of asyncio's tasks",
            "If requests are slow while the process idles, look for an `async with` that spans an await.",
        ),
    ),
    (
        &["/gevent/hub.py", "/eventlet/hubs/hub.py"],
        unseen(
            "the locks of greenlets",
            "`gevent.util.print_run_info()` shows where each greenlet waits.",
        ),
    ),
];

const fn unseen(locks: &'static str, advice: &'static str) -> Unseen {
    Unseen {
        locks: Cow::Borrowed(locks),
        advice,
        is_runtime: true,
    }
}

/// What is unseen in a process that runs this frame.
pub fn run_by(frame: &Frame) -> Option<Unseen> {
    let file = frame.file.as_ref()?;
    let known = (LOOPS.iter()).find(|(ends, _)| ends.iter().any(|end| file.ends_with(end)));
    known.map(|(_, unseen)| unseen.clone())
}
