//! PostgreSQL's heavyweight locks and LWLocks, across its processes, under the names that
//! `pg_stat_activity` gives them.

mod cures;
pub mod names;
pub mod versions;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::postgres::{HEAVYWEIGHT, ID, Layout, is_many};
use lockd_common::survey::Sighting;
use lockd_common::wait::ANY_WAKE;

use self::names::Names;
use self::versions::OtherLock;
use super::context::Context;
use super::runtime;
use super::sleeps::{Locks, Occasion, SleepSource};
use super::source::{Definition, Source};
use super::survey::{Awaited, Explain, Explained, Retries, Sharing};
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs, Reach, Table};
use crate::model::census::Sleep;
use crate::model::rules::names::is_among;
use crate::model::{Api, Kind, Unseen};
use crate::process::memory::{self, Memory};
use crate::process::symbols::Binary;

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "postgres",
        reach: Reach::Understood,
        requires: |_| Ok(()),
        tracepoints: &["sched_waking"],
        others: &[],
        maps: |limits| vec![("POSTGRES", limits.processes)],
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: None,
    capacities: |_| Vec::new(),
    start,
};

const EXECUTABLES: [&str; 2] = ["*postgres", "*postmaster"];

const ADVICE: &str = "Sample wait_event in pg_stat_activity.";

static TOO_OLD: Unseen = Unseen {
    locks: std::borrow::Cow::Borrowed("the locks of a PostgreSQL before 14"),
    advice: ADVICE,
    is_runtime: false,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let (layouts, images) = (Table::take(object, "POSTGRES")?, HashMap::new());
    Ok(SleepSource::start(ID, Postgres { layouts, images }))
}

struct Postgres {
    layouts: Table<Image, Layout>,
    images: HashMap<Image, Arc<Server>>,
}

/// What the forks of one process have in common.
struct Server {
    binary: Arc<Binary>,
    bias: u64,
    version: Option<u32>,
    other_locks: Vec<OtherLock>,
    layout: Layout,
    names: OnceLock<Names>,
}

impl Postgres {
    fn recognise(&self, cx: &mut Context) -> Option<Arc<Server>> {
        let is_it = is_among(&cx.target.executable, &EXECUTABLES);
        (is_it && cx.is_selected()).then(|| cx.refresh_space())?;
        let (binary, bias) = runtime::module(cx, |binary| binary.name == cx.target.executable)?;
        let Some(variable) = binary.export("my_wait_event_info") else {
            cx.target
                .unseen
                .extend(binary.export("MyProc").map(|_| TOO_OLD.clone()));
            return None;
        };
        let variable = variable.wrapping_add(bias);
        let known = self.images.values().find(|server| {
            server.layout.variable == variable && Arc::ptr_eq(&server.binary, &binary)
        });
        Some(
            known
                .cloned()
                .unwrap_or_else(|| Arc::new(Server::new(binary, bias, variable))),
        )
    }
}

impl Server {
    fn new(binary: Arc<Binary>, bias: u64, variable: u64) -> Self {
        let version = versions::of(&binary);
        let other_locks = version.map(versions::other_locks).unwrap_or_default();
        let event = |index| {
            other_locks
                .get(index)
                .map_or(0, |lock: &OtherLock| lock.event)
        };
        let layout = Layout {
            variable,
            other_locks: std::array::from_fn(event),
        };
        Self {
            binary,
            bias,
            version,
            other_locks,
            layout,
            names: OnceLock::new(),
        }
    }

    /// A version that is not known may have moved any lock to another type of wait event.
    fn unseen(&self) -> Option<Unseen> {
        let what = match self.version {
            Some(version) if versions::KNOWN.contains(&version) => return None,
            Some(version) => format!("PostgreSQL {version}"),
            None => "a PostgreSQL of unknown version".into(),
        };
        Some(Unseen {
            locks: format!("the locks of {what}, beyond the types Lock and LWLock").into(),
            advice: ADVICE,
            is_runtime: false,
        })
    }

    /// They can be read only once the process has been relocated.
    fn read_names(self: &Arc<Self>, cx: &Context) {
        if self.names.get().is_none() {
            let server = self.clone();
            let names = memory::with(cx.pid(), move |memory| {
                Names::read(memory, &server.binary, server.bias)
            });
            if let Ok(Some(names)) = names {
                let _ = self.names.set(names);
            }
        }
    }
}

#[derive(Clone)]
struct Explainer {
    layout: Layout,
    /// Where the wait event was, when it last was in shared memory.
    word: u64,
}

impl Explainer {
    fn event(&mut self, memory: &Memory) -> u32 {
        const OWN_VARIABLES: u64 = 1 << 26;
        let word = Some(self.word)
            .filter(|&word| word != 0)
            .or_else(|| memory.word(self.layout.variable));
        // It starts among the process's own variables, and moves to its place in shared memory for good.
        self.word = word
            .filter(|word| word.abs_diff(self.layout.variable) > OWN_VARIABLES)
            .unwrap_or(0);
        word.and_then(|word| memory.u32(word)).unwrap_or(0)
    }
}

impl Explain for Explainer {
    /// The wait event is a fair sample as of when it is read, whatever the thread did as it was sighted.
    fn explain(&mut self, _: &Sighting, memory: &Memory) -> Explained {
        let event = self.event(memory);
        match self.layout.key(event) {
            // With no event, it may sleep in a library.
            0 if event == 0 => Explained::Not,
            0 => Explained::Idle,
            key => Explained::Waits(Awaited {
                sharing: if is_many(event) {
                    Sharing::Many
                } else {
                    Sharing::Shared
                },
                word: ANY_WAKE,
                retries: Retries::Seldom,
                ..Awaited::lock(ID, key)
            }),
        }
    }

    /// A backend sleeps in the same call whether it waits for its client or for another process.
    fn sleep(&mut self, _: &Sighting, memory: &Memory) -> Option<(Option<Sleep>, u64)> {
        const BETWEEN_PROCESSES: u32 = 8;
        let event = self.event(memory);
        let sleep = (event >> 24 == BETWEEN_PROCESSES).then_some(Sleep::Signal);
        Some((sleep, event.into()))
    }

    fn is_inherited(&self) -> bool {
        true
    }
}

impl Locks for Postgres {
    type Clue = ();

    fn look(&mut self, cx: &mut Context, occasion: Occasion) {
        let Occasion::Attach(origin) = occasion else {
            return;
        };
        let parent = match origin {
            Origin::Forked(Some(parent)) => self.images.get(&parent).cloned(),
            _ => None,
        };
        let Some(server) = parent.or_else(|| self.recognise(cx)) else {
            return;
        };
        self.images.insert(cx.image(), server.clone());
        cx.target.unseen.extend(server.unseen());
        // The first backend to wait may be gone by the time that is heard of.
        if origin != Origin::Started {
            server.read_names(cx);
        }
        cx.target.explainers.set(
            ID,
            Box::new(Explainer {
                layout: server.layout,
                word: 0,
            }),
        );
        // A fork has inherited its entry, unless it came before its parent's.
        if self.layouts.get(cx.image()).is_some() || !cx.is_alive() {
            return;
        }
        self.layouts.set(cx.image(), server.layout);
        cx.bpf.add_source(cx.image(), ID);
        cx.target.has_new_explainers = true;
    }

    fn clue_from(&mut self, cx: &mut Context, _: u64, _: &crate::model::Trace) -> Option<()> {
        self.images
            .get(&cx.image())
            .map(|server| server.read_names(cx))
    }

    fn identify(
        &self,
        cx: &Context,
        key: u64,
        _: &SleepCounts,
        _: Option<&()>,
    ) -> Option<(String, Kind)> {
        let (server, event) = (self.images.get(&cx.image())?, key as u32);
        let other = server.other_locks.iter().find(|lock| lock.event == event);
        let numbered = || names::of(server.names.get(), event);
        let (name, label) = match other {
            Some(lock) => (lock.name.into(), lock.kind),
            None if event >> 24 == HEAVYWEIGHT => (numbered(), "postgres_lock"),
            None => (numbered(), "postgres_lwlock"),
        };
        let kind = Kind {
            cure: Some(cures::of(&name).into()),
            ..Kind::of_runtime(label, Api::Database)
        };
        Some((name, kind))
    }

    fn forget(&mut self, image: Image) {
        if self.images.remove(&image).is_some() {
            self.layouts.remove(image);
        }
    }
}
