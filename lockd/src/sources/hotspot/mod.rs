//! The HotSpot JVM's monitors and the locks of `java.util.concurrent`, with Java's frames.

mod code;
pub mod frames;
pub mod jvm;
pub mod streams;
pub mod structs;

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::hotspot::{ID, LOCK, Layout, MONITOR, READ_WRITE_LOCK, SORT};

use self::frames::Walker;
use self::jvm::Jvm;
use super::context::Context;
use super::runtime::{self, Recognition, Runtimes, Threads};
use super::sleeps::{Locks, Occasion, SleepSource, Sleeper};
use super::source::{Definition, RawStack, Source};
use crate::bpf::{Object, Programs, Reach, Table};
use crate::model::clock::SECOND;
use crate::model::{Api, Domain, Fact, Frame, Hold, Kind, Location, Role, Trace, Unseen, Wait};
use crate::process::memory::{self, Memory};

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "hotspot",
        reach: Reach::Understood,
        requires: runtime::requires_x86_64,
        tracepoints: &["sched_waking"],
        others: &[],
        maps: |limits| vec![("JVMS", limits.processes)],
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: None,
    capacities: |_| Vec::new(),
    start,
};

/// Of how many locks the holder is looked for in one reading, among how many threads.
const MOST_SEARCHED: (usize, usize) = (64, 512);
/// The classes through which a thread parks.
const PARKING: [&str; 3] = [
    "jdk.internal.misc.",
    "java.util.concurrent.locks.",
    "java.lang.VirtualThread",
];

static VIRTUAL_THREADS: Unseen = Unseen {
    locks: std::borrow::Cow::Borrowed(
        "the waits of virtual threads, unless they are pinned to their carriers",
    ),
    advice: "Use Flight Recorder, or `jcmd PID Thread.dump_to_file`.",
    is_runtime: true,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let (layouts, images) = (Table::take(object, "JVMS")?, Runtimes::default());
    Ok(SleepSource::start(ID, HotSpot { layouts, images }))
}

struct HotSpot {
    layouts: Table<Image, Layout>,
    images: Runtimes<Running>,
}

struct Running {
    jvm: Jvm,
    walker: Walker,
    /// The threads that have been found to carry no virtual ones.
    plain_threads: HashSet<u64>,
}

fn recognise(cx: &Context) -> Recognition<Running> {
    let jvm = match jvm::recognise(cx) {
        Recognition::Known(jvm) => jvm,
        Recognition::Absent => return Recognition::Absent,
        Recognition::Starting(unseen) => return Recognition::Starting(unseen),
        Recognition::Refused(unseen) => return Recognition::Refused(unseen),
    };
    let read = move |memory: &Memory| {
        Some(Running {
            walker: Walker::new(&jvm, memory)?,
            jvm,
            plain_threads: HashSet::new(),
        })
    };
    let running = memory::with(cx.pid(), read).ok().flatten();
    running.map_or_else(
        || Recognition::Starting(jvm::unseen("a JVM that it cannot read")),
        Recognition::Known,
    )
}

impl Running {
    fn look_for_unseen(&mut self, cx: &mut Context) {
        if runtime::threads_are_lost(cx) {
            cx.target
                .unseen
                .insert(jvm::unseen("a JVM whose threads it cannot find"));
        }
        if self.jvm.version < 21 || cx.target.unseen.contains(&VIRTUAL_THREADS) {
            return;
        }
        let (jvm, known) = (self.jvm.clone(), std::mem::take(&mut self.plain_threads));
        let plain_threads = memory::with(cx.pid(), move |memory| {
            let is_plain =
                |thread: &u64| known.contains(thread) || !jvm.is_carrier(memory, *thread);
            let threads = jvm.records(memory);
            threads
                .iter()
                .all(is_plain)
                .then(|| HashSet::from_iter(threads))
        });
        match plain_threads {
            Ok(None) => _ = cx.target.unseen.insert(VIRTUAL_THREADS.clone()),
            threads => self.plain_threads = threads.ok().flatten().unwrap_or_default(),
        }
    }

    /// A lock is named after the program's class that it is an object of, or else that takes it.
    fn name(&self, cx: &Context, key: u64, trace: &Trace) -> Option<String> {
        let frames = trace
            .iter()
            .filter(|location| location.is_named())
            .flat_map(Location::frames);
        let is_taker = |frame: &Frame| {
            frame.domain == Domain::Runtime
                && !PARKING.iter().any(|start| frame.module.starts_with(start))
        };
        let frames: Vec<Frame> = frames.filter(is_taker).collect();
        let (taker, own) = (frames.first()?, frames.iter().find(|frame| frame.own));
        let class = match key & SORT {
            MONITOR => self
                .class_of_monitor(cx, key)
                .unwrap_or_else(|| "java.lang.Object".into()),
            LOCK => "java.ReentrantLock".into(),
            READ_WRITE_LOCK => "java.ReentrantReadWriteLock".into(),
            _ => "java.StampedLock".into(),
        };
        if !code::is_library(&class) {
            return Some(class);
        }
        // A lock inside one of the JDK's classes goes by that class.
        let class = if taker.own || own.is_none() {
            &class
        } else {
            &taker.module
        };
        Some(format!(
            "{} in {}",
            class.rsplit('.').next()?,
            own.unwrap_or(taker).module
        ))
    }

    fn class_of_monitor(&self, cx: &Context, key: u64) -> Option<String> {
        let jvm = self.jvm.clone();
        let read = move |memory: &Memory| {
            jvm.class_name_of(memory, jvm.object_of_monitor(memory, jvm::address_in(key))?)
        };
        memory::with(cx.pid(), read).ok()?
    }
}

/// Who holds the locks that these have long waited for.
fn holds_for(jvm: &Jvm, memory: &Memory, mut waits: Vec<Wait>) -> Vec<Hold> {
    // A deadlock is older than the queues behind it, and its holders wait themselves.
    waits.sort_by_key(|wait| wait.since);
    let records = jvm.by_tid(memory);
    let waiters = waits.iter().filter_map(|wait| records.get(&wait.tid));
    let candidates = Vec::from_iter(
        waiters
            .chain(records.values())
            .copied()
            .take(MOST_SEARCHED.1),
    );
    let tids: HashMap<u64, u32> = records
        .iter()
        .map(|(&tid, &record)| (record, tid))
        .collect();
    let hold = |&Wait {
                    tid, class, lock, ..
                }: &Wait| {
        let holder = jvm.holder_for(memory, *records.get(&tid)?, &candidates)?;
        Some(Hold {
            tid: *tids.get(&holder)?,
            class,
            lock,
            age_ns: 0,
        })
    };
    let mut locks = HashSet::new();
    let first_waits = waits.iter().filter(|wait| locks.insert(wait.class));
    first_waits.take(MOST_SEARCHED.0).filter_map(hold).collect()
}

impl Locks for HotSpot {
    /// Its name.
    type Clue = String;

    fn look(&mut self, cx: &mut Context, occasion: Occasion) {
        if occasion == Occasion::Reading
            && let Some(running) = self.images.get_mut(cx.image())
        {
            running.look_for_unseen(cx);
        }
        let Some(running) = self.images.look(cx, occasion, recognise) else {
            return;
        };
        self.layouts.set(cx.image(), running.jvm.layout);
        runtime::start(cx, ID, running.jvm.walk());
        cx.explain_by(ID, runtime::Explainer::new(running.jvm.clone()));
    }

    fn clue_from(&mut self, cx: &mut Context, key: u64, trace: &Trace) -> Option<String> {
        self.images.get(cx.image())?.name(cx, key, trace)
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        _: &SleepCounts,
        name: Option<&String>,
    ) -> Option<(String, Kind)> {
        let (label, role) = match key & SORT {
            MONITOR => ("java_monitor", Role::Exclusive),
            LOCK => ("java_lock", Role::Exclusive),
            _ => ("java_rwlock", Role::ReaderOrWriter),
        };
        let name = name.map_or("unknown", String::as_str);
        Some((
            name.into(),
            Kind {
                role,
                ..Kind::of_runtime(label, Api::Java)
            },
        ))
    }

    fn say_waits(
        &mut self,
        cx: &mut Context,
        waits: Vec<Wait>,
        _: &dyn Fn(Sleeper) -> Option<Wait>,
    ) {
        let old = Vec::from_iter(waits.iter().copied().filter(|wait| wait.age_ns > SECOND));
        if let Some(running) = self.images.get(cx.image()).filter(|_| !old.is_empty()) {
            let jvm = running.jvm.clone();
            let holds = memory::with(cx.pid(), move |memory| holds_for(&jvm, memory, old));
            holds
                .into_iter()
                .flatten()
                .for_each(|hold| cx.say(Fact::Holding(hold)));
        }
        waits
            .into_iter()
            .for_each(|wait| cx.say(Fact::Waiting(wait)));
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        match self.images.get(cx.image()) {
            Some(running) => running.walker.name_frames(cx, stack, native),
            None => native,
        }
    }

    fn forget(&mut self, image: Image) {
        if self.images.remove(image).is_some() {
            self.layouts.remove(image);
        }
    }
}
