//! PostgreSQL's heavyweight locks and LWLocks, across its processes, under the names that
//! `pg_stat_activity` gives them.

mod cures;
mod names;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::postgres::{self as kernel, HEAVYWEIGHT, ID};
use lockd_common::thread::ANY_WAKE;

use self::names::Names;
use super::context::Context;
use super::runtime;
use super::sleeps::{Locks, Occasion, SleepSource};
use super::source::{Definition, Source};
use super::takeover;
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs, Reach, Table};
use crate::model::{Api, Kind, Unseen};
use crate::process::symbols::Binary;
use crate::process::{memory, threads};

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
    capacities: |_| Vec::new(),
    start,
};

const EXECUTABLES: [&str; 2] = ["postgres", "postmaster"];

static TOO_OLD: Unseen = Unseen {
    locks: std::borrow::Cow::Borrowed("the locks of a PostgreSQL before 14"),
    advice: "Sample wait_event in pg_stat_activity.",
    is_runtime: false,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let (variables, images) = (Table::take(object, "POSTGRES")?, HashMap::new());
    Ok(SleepSource::start(ID, Postgres { variables, images }))
}

struct Postgres {
    variables: Table<Image, u64>,
    images: HashMap<Image, Arc<Server>>,
}

/// What the forks of one process have in common.
struct Server {
    binary: Arc<Binary>,
    bias: u64,
    /// The address of `my_wait_event_info`.
    variable: u64,
    names: OnceLock<Names>,
}

impl Postgres {
    fn recognise(&self, cx: &mut Context) -> Option<Arc<Server>> {
        let is_it = EXECUTABLES
            .iter()
            .any(|name| cx.target.executable.ends_with(name));
        (is_it && cx.is_selected()).then(|| cx.refresh_space())?;
        let (binary, bias) = runtime::module(cx, |binary| binary.name == cx.target.executable)?;
        let Some(variable) = binary.export("my_wait_event_info") else {
            cx.target
                .unseen
                .extend(binary.export("MyProc").map(|_| TOO_OLD.clone()));
            return None;
        };
        let variable = variable.wrapping_add(bias);
        let known = self
            .images
            .values()
            .find(|server| server.variable == variable && Arc::ptr_eq(&server.binary, &binary));
        Some(known.cloned().unwrap_or_else(|| {
            Arc::new(Server {
                binary,
                bias,
                variable,
                names: OnceLock::new(),
            })
        }))
    }
}

impl Server {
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

    fn take_over_sleepers(&self, cx: &mut Context) -> Vec<(u64, ())> {
        let (variable, mut found) = (self.variable, Vec::new());
        for candidate in takeover::candidates(cx, ID) {
            let key_of = move |_: &_, memory: &memory::Memory| {
                Some(kernel::key(memory.u32(memory.word(variable)?)?)).filter(|&key| key != 0)
            };
            if let Some(sleeper) = threads::sleeper(cx.pid(), candidate.outer, key_of) {
                let (key, trace) = (
                    sleeper.waits_for,
                    cx.unwind(sleeper.registers, &sleeper.stack),
                );
                found.extend(
                    candidate
                        .take(cx, key, ANY_WAKE, &trace)
                        .then_some((key, ())),
                );
            }
        }
        found
    }
}

impl Locks for Postgres {
    type Clue = ();

    fn look(&mut self, cx: &mut Context, occasion: Occasion) -> Vec<(u64, ())> {
        let Occasion::Attach(origin) = occasion else {
            return Vec::new();
        };
        let parent = match origin {
            Origin::Forked(Some(parent)) => self.images.get(&parent).cloned(),
            _ => None,
        };
        let Some(server) = parent.or_else(|| self.recognise(cx)) else {
            return Vec::new();
        };
        self.images.insert(cx.image(), server.clone());
        // A fork has inherited its entry, unless it came before its parent's.
        if self.variables.get(cx.image()).is_some() || !cx.is_alive() {
            return Vec::new();
        }
        self.variables.set(cx.image(), server.variable);
        cx.bpf.add_source(cx.image(), ID);
        let found = server.take_over_sleepers(cx);
        if !found.is_empty() {
            server.read_names(cx);
        }
        found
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
        let name = names::of(server.names.get(), event);
        let label = if event >> 24 == HEAVYWEIGHT {
            "postgres_lock"
        } else {
            "postgres_lwlock"
        };
        let kind = Kind {
            cure: Some(cures::of(&name).into()),
            ..Kind::of_runtime(label, Api::Database)
        };
        Some((name, kind))
    }

    fn forget(&mut self, image: Image) {
        if self.images.remove(&image).is_some() {
            self.variables.remove(image);
        }
    }
}
