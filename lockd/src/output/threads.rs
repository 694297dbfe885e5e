//! What `lockd threads` shows: each service's tasks, in groups that do the same. As JSON, its fields are a
//! released interface.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;

use super::document::{Frame, VERSION};
use crate::model::census::{Doing, Process, Sleep, State};
use crate::model::clock::seconds;
use crate::model::{self, Wait};

/// Two of the things that a group at rest may be doing.
pub const IDLE: &str = "idle";
pub const SLEEPING: &str = "sleeping";

#[derive(Serialize)]
pub struct Threads {
    pub version: u32,
    pub services: Vec<Service>,
}

#[derive(Default, Serialize)]
pub struct Service {
    pub service: String,
    pub pids: Vec<u32>,
    /// Those that are held up first, and those at rest last.
    pub groups: Vec<Group>,
    pub notes: BTreeSet<String>,
}

/// Tasks with one stack and one state.
#[derive(Serialize)]
pub struct Group {
    /// `running`, `queued`, `lock`, `pool`, `io`, `rest` or `unexplained`.
    pub state: &'static str,
    /// In words.
    pub doing: String,
    /// The lock or the pool that they wait for, and its kind.
    pub lock: Option<String>,
    pub kind: Option<String>,
    /// Those that have waited longest first.
    pub threads: Vec<Thread>,
    /// Innermost first. Empty for threads that are on a CPU.
    pub frames: Vec<Frame>,
}

#[derive(Serialize)]
pub struct Thread {
    pub pid: u32,
    /// In its own namespace. A goroutine has none, and no name.
    pub tid: Option<u32>,
    pub name: Option<String>,
    pub goroutine: Option<u32>,
    /// For how long it has not run, at least. `None` if it runs, or could.
    pub waited_seconds: Option<f64>,
    /// The other end of its socket, or else what its descriptor is.
    pub peer: Option<String>,
}

/// Its place in the list, and its label.
fn rank(state: State) -> (u8, &'static str) {
    match state {
        State::Pool => (0, "pool"),
        State::Lock => (0, "lock"),
        State::Unexplained => (1, "unexplained"),
        State::Running => (2, "running"),
        State::Queued => (2, "queued"),
        State::Io => (3, "io"),
        State::Rest => (4, "rest"),
    }
}

fn describe(doing: &Doing) -> String {
    match (doing.state, doing.sleep, &doing.awaited) {
        (_, Sleep::Stopped, _) => "stopped",
        (State::Lock | State::Pool, _, Some(labels)) => {
            return format!("waiting for {}", labels.lock);
        }
        (State::Lock, ..) => "waiting for a lock",
        (State::Pool, ..) => "waiting for a pool",
        (State::Running, ..) => "running",
        (State::Queued, ..) => "waiting for a CPU",
        (State::Unexplained, ..) => "waiting for something that lockd cannot explain",
        (_, Sleep::Disk, _) => "blocked in the kernel",
        (State::Io, Sleep::Signal, _) => "waiting for an answer from another thread",
        (State::Io, ..) => "waiting for I/O",
        (_, Sleep::Nap, _) => SLEEPING,
        (_, Sleep::Listening, _) => "waiting for an event",
        (State::Rest, ..) => IDLE,
    }
    .into()
}

/// A service's groups, each with its place in the order.
type Ranked<Key> = HashMap<Key, (u8, Group)>;

impl Threads {
    /// Naming the frames can take seconds.
    pub fn of(mut processes: Vec<Process>) -> Self {
        processes.sort_by_key(|process| process.pid);
        let mut services: BTreeMap<String, (Service, Ranked<_>)> = BTreeMap::new();
        let mut named: HashMap<_, Vec<Frame>> = HashMap::new();
        for process in processes {
            let (service, groups) = services.entry(process.service).or_default();
            service.pids.push(process.pid);
            service.notes.extend(process.notes);
            for doing in process.tasks {
                let frames = named
                    .entry(doing.trace.clone())
                    .or_insert_with_key(|trace| {
                        trace
                            .iter()
                            .flat_map(model::Frame::all_of)
                            .map(Into::into)
                            .collect()
                    });
                let (words, (order, state)) = (describe(&doing), rank(doing.state));
                let group = groups
                    .entry((words.clone(), frames.clone()))
                    .or_insert_with(|| {
                        let group = Group {
                            state,
                            doing: words,
                            lock: doing.awaited.as_ref().map(|labels| labels.lock.clone()),
                            kind: doing
                                .awaited
                                .as_ref()
                                .map(|labels| labels.kind.label.to_string()),
                            threads: Vec::new(),
                            frames: frames.clone(),
                        };
                        // A nap may well be what holds the others up.
                        (
                            order
                                - u8::from(doing.state == State::Rest && doing.sleep == Sleep::Nap),
                            group,
                        )
                    });
                group.1.threads.push(Thread::of(process.pid, doing));
            }
        }
        let finish = |(name, (service, groups)): (String, (Service, Ranked<_>))| {
            let mut groups = Vec::from_iter(groups.into_values());
            for (_, Group { threads, .. }) in &mut groups {
                threads.sort_by(|a, b| {
                    (b.waited_seconds.unwrap_or(0.0)).total_cmp(&a.waited_seconds.unwrap_or(0.0))
                });
            }
            groups.sort_by_cached_key(|(order, group)| {
                (*order, Reverse(group.threads.len()), group.frames.clone())
            });
            Service {
                service: name,
                groups: groups.into_iter().map(|(_, group)| group).collect(),
                ..service
            }
        };
        Self {
            version: VERSION,
            services: services.into_iter().map(finish).collect(),
        }
    }
}

impl Thread {
    fn of(pid: u32, doing: Doing) -> Self {
        let goroutine = doing.task.tid.checked_sub(Wait::TASKS);
        let is_off = ![State::Running, State::Queued].contains(&doing.state);
        Self {
            pid,
            tid: goroutine.is_none().then_some(doing.task.tid),
            name: goroutine.is_none().then_some(doing.task.name),
            goroutine,
            waited_seconds: is_off.then(|| seconds(doing.away_ns)),
            peer: doing.peer,
        }
    }
}
