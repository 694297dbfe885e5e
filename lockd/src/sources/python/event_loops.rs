//! Recognises the event loops whose tasks wait for locks with no thread asleep.

use std::borrow::Cow;

use super::library;
use crate::model::{Frame, Unseen};

/// The files that have each loop. Other packages than the library may be anywhere.
static LOOPS: [(&[&str], Unseen); 2] = [
    (
        &["asyncio/base_events.py", "asyncio/runners.py"],
        unseen(
            "the locks of asyncio's tasks",
            "If requests are slow while the process idles, look for an `async with` that spans an await.",
        ),
    ),
    (
        &["*/gevent/hub.py", "*/eventlet/hubs/hub.py"],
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

/// What is unseen in a process that has a thread with these frames, innermost first.
pub fn run_by(frames: impl Iterator<Item = Frame>) -> Option<Unseen> {
    let of_loop = |frame: Frame| {
        let file = frame.file.as_ref()?;
        let known = (LOOPS.iter()).find(|(files, _)| library::has(file, files))?;
        Some((frame, &known.1))
    };
    let (outermost, unseen) = frames.filter_map(of_loop).last()?;
    // To import a loop is not to run it.
    (outermost.function != "<module>").then(|| unseen.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_loop(functions: &[&str]) -> bool {
        let frame = |function: &&str| Frame {
            file: Some("/usr/lib/python3.11/asyncio/base_events.py".into()),
            ..Frame::placeholder(function)
        };
        run_by(functions.iter().map(frame)).is_some()
    }

    #[test]
    fn a_loop_that_is_only_being_imported_does_not_run() {
        assert!(is_loop(&[
            "BaseEventLoop._run_once",
            "BaseEventLoop.run_forever"
        ]));
        assert!(!is_loop(&["<module>"]) && !is_loop(&["BaseEventLoop", "<module>"]));
    }
}
