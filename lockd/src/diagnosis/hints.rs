//! How to get better names.

use std::collections::BTreeSet;

use crate::model::{Lock, Snapshot};

const MOST_FILES: usize = 3;

/// For the files whose code shows as bare offsets in the findings and the other waits.
pub fn symbols(snapshot: &Snapshot) -> Option<String> {
    let has_finding =
        |lock: &&Lock| (snapshot.findings.iter()).any(|finding| finding.labels == lock.labels);
    let locks = snapshot.locks.iter().filter(has_finding);
    let stacks = locks.flat_map(|lock| {
        lock.holder_stacks
            .first()
            .into_iter()
            .chain(lock.waiter_stacks.first())
    });
    let stacks = stacks
        .map(|stack| &stack.frames)
        .chain(snapshot.other_waits.first().map(|wait| &wait.sleeper));
    let shown = stacks.filter_map(|frames| frames.iter().find(|frame| frame.own));
    let bare = shown.filter(|frame| frame.function.starts_with(&format!("{}+0x", frame.module)));
    let files = Vec::from_iter(
        BTreeSet::from_iter(bare.map(|frame| &*frame.module))
            .into_iter()
            .take(MOST_FILES),
    );
    (!files.is_empty()).then(|| format!("For names in place of offsets in {}, install the debug symbols (a -dbgsym or -debuginfo package), or set DEBUGINFOD_URLS.", files.join(", ")))
}
