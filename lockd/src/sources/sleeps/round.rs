//! The locks and the sleepers of each image, at the start of a round of readings.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};

use lockd_common::process::{Image, LockKey};
use lockd_common::source::SourceId;
use lockd_common::wait::Wait;

use crate::bpf::Bpf;
use crate::sources::context::Context;

/// A thread or a task that waits now.
#[derive(Clone, Copy)]
pub struct Sleeper {
    pub tid: u32,
    /// The source's key for what it waits for.
    pub lock: u64,
    pub since: u64,
    /// When the survey last saw it. `None` if the trace has it.
    pub until: Option<u64>,
    /// As in a [`Wait`](crate::model::Wait).
    pub counted_ns: u64,
    pub behind: (u64, u64),
}

impl Sleeper {
    pub fn traced(tid: u32, wait: &Wait) -> Self {
        Self {
            tid,
            lock: wait.lock,
            since: wait.since,
            until: None,
            counted_ns: wait.counted_ns,
            behind: (0, 0),
        }
    }
}

/// What one source has of one image.
#[derive(Default)]
pub struct Listed {
    pub locks: HashSet<u64>,
    pub sleepers: Vec<Sleeper>,
}

impl Listed {
    /// Takes the image's out of what [`Round::list`] gave, and adds what the survey has.
    pub fn take(all: &mut HashMap<Image, Self>, cx: &Context, source: SourceId) -> Self {
        let (mut listed, ledger) = (
            all.remove(&cx.image()).unwrap_or_default(),
            &cx.target.ledger,
        );
        listed.locks.extend(ledger.keys(source));
        listed
            .sleepers
            .extend(ledger.sleepers(source, cx.image().since));
        listed
    }
}

/// The shared maps. Each is listed once, and only if a source needs it.
pub struct Round<'a> {
    bpf: &'a Bpf,
    sleeps: OnceCell<HashSet<LockKey>>,
    asleep: OnceCell<Vec<(SourceId, Image, Sleeper)>>,
}

impl<'a> Round<'a> {
    pub fn new(bpf: &'a Bpf) -> Self {
        let (sleeps, asleep) = Default::default();
        Self {
            bpf,
            sleeps,
            asleep,
        }
    }

    /// The keys of the map that sources share.
    pub(super) fn sleeps(&self) -> impl Iterator<Item = LockKey> {
        self.sleeps
            .get_or_init(|| self.bpf.maps.sleeps.keys())
            .iter()
            .copied()
    }

    /// `keys` are those of the source's map.
    pub fn list(
        &self,
        source: SourceId,
        keys: impl IntoIterator<Item = LockKey>,
    ) -> HashMap<Image, Listed> {
        let mut listed: HashMap<Image, Listed> = HashMap::new();
        for key in keys {
            listed.entry(key.image).or_default().locks.insert(key.lock);
        }
        if listed.is_empty() || !self.bpf.object.is_scheduler_hooked() {
            return listed;
        }
        let asleep = self.asleep.get_or_init(|| self.list_sleepers());
        for (_, image, sleeper) in asleep.iter().filter(|(of, ..)| *of == source) {
            listed
                .get_mut(image)
                .into_iter()
                .for_each(|listed| listed.sleepers.push(*sleeper));
        }
        listed
    }

    fn list_sleepers(&self) -> Vec<(SourceId, Image, Sleeper)> {
        let threads = self.bpf.maps.threads.entries();
        Vec::from_iter(threads.filter(|(_, thread)| thread.wait.is_queued()).map(
            |(key, thread)| {
                let image = Image {
                    since: thread.image_since,
                    pid: key.pid.into(),
                };
                (
                    thread.awaited.source,
                    image,
                    Sleeper::traced(key.tid, &thread.wait),
                )
            },
        ))
    }
}
