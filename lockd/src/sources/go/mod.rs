//! Go's `sync.Mutex` and `sync.RWMutex`, by three uprobes in the runtime's semaphores.

mod duty;
mod naming;
mod parked;
mod process;
pub mod program;
mod table;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use anyhow::Result;
use lockd_common::process::{Image, LockKey};
use lockd_common::runtime::{FRAME_POINTERS, Walk};
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::go::{self as kernel, ABANDON_WAITER, ID, Waiter, id_of};

use self::duty::Estimate;
use self::naming::Names;
use self::process::{GoProcess, Kernel};
use self::program::Program;
use super::context::Context;
use super::runtime::{self, Recognition, Runtimes};
use super::sleeps::{Locks, Occasion, SleepSource, Sleeper};
use super::source::{Definition, RawStack, Source};
use crate::bpf::uprobes::{self, Uprobes};
use crate::bpf::{Object, Programs, Reach, Table, lru_entries};
use crate::model::losses::Reason;
use crate::model::stats::Stats;
use crate::model::{Fact, Kind, Trace, Unseen};
use crate::process::file::FileId;

const UPROBE: &str = "go_semaphore";
const CONTROL: &str = "go_control";
const MOST_FILES: usize = 4096;

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "go",
        reach: Reach::Understood,
        requires: |types| runtime::requires_x86_64(types).and_then(|()| uprobes::are_available()),
        tracepoints: &[],
        others: &[UPROBE, CONTROL],
        maps: |limits| {
            vec![
                ("GO_PROCESSES", limits.processes),
                ("GO_WAITERS", limits.threads),
                ("GO_HISTORIES", lru_entries(1024)),
            ]
        },
        globals: |limits| vec![("GO_WAITER_SHARE", limits.threads_per_process())],
    },
    losses: &[
        (&TOO_MANY_GOROUTINES, Some(kernel::TOO_MANY_WAITERS)),
        (&PROBES_RESTED, None),
    ],
    capacities: |_| Vec::new(),
    start,
};

static TOO_MANY_GOROUTINES: Reason = Reason::harmful(
    "too_many_goroutines",
    "Waits of goroutines that found no room",
    "Their waiting is missing; raise limits.threads.",
)
.hiding_waits();
static PROBES_RESTED: Reason = Reason::harmful(
    "go_probes_rested",
    "Times that a Go program's probes were taken off, to bound their cost",
    "Its figures are estimates, from the times that they were on.",
);

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let kernel = Kernel {
        states: Table::take(object, "GO_PROCESSES")?,
        control: object.control(CONTROL)?,
        uprobes: Uprobes::start(object, UPROBE, "waiting for Go's locks")?,
    };
    let waiters = Table::take(object, "GO_WAITERS")?;
    let (images, files, listed) = Default::default();
    Ok(SleepSource::start(
        ID,
        Go {
            kernel,
            waiters,
            images,
            files,
            listed,
        },
    ))
}

struct Go {
    kernel: Kernel,
    waiters: Table<LockKey, Waiter>,
    images: Runtimes<(GoProcess, Names)>,
    /// `None` for a file that is not Go.
    files: HashMap<FileId, Option<Weak<Program>>>,
    /// The kernel's waiters by goroutine, if they have been needed in this round.
    listed: Option<HashMap<Image, Vec<(u64, Waiter)>>>,
}

struct Clue {
    name: String,
    kind: Kind,
    estimate: Estimate,
}

fn unseen(what: impl std::fmt::Display) -> Unseen {
    runtime::unseen(
        what,
        "Use Go's mutex profile: runtime.SetMutexProfileFraction, then /debug/pprof/mutex.",
    )
}

fn recognise(
    cx: &Context,
    files: &mut HashMap<FileId, Option<Weak<Program>>>,
) -> Recognition<(GoProcess, Names)> {
    if files.len() > MOST_FILES {
        files.clear();
    }
    for (binary, bias) in cx.target.space.modules() {
        let known = files.get(&binary.file.id());
        if known.is_some_and(Option::is_none) {
            continue;
        }
        let shared = known.and_then(|known| known.as_ref()?.upgrade());
        let program = shared
            .map(Ok)
            .or_else(|| Some(Program::read(binary)?.map(Arc::new)));
        let program = match program.transpose() {
            Ok(program) => program,
            Err(what) => return Recognition::Refused(unseen(what)),
        };
        files.insert(binary.file.id(), program.as_ref().map(Arc::downgrade));
        if let Some(program) = program {
            return Recognition::Known((GoProcess::new(cx, program, bias), Names::default()));
        }
    }
    Recognition::Absent
}

impl Go {
    fn list_waiters(&self) -> HashMap<Image, Vec<(u64, Waiter)>> {
        let mut listed: HashMap<Image, Vec<_>> = HashMap::new();
        for (key, waiter) in self.waiters.entries() {
            listed
                .entry(key.image)
                .or_default()
                .push((key.lock, waiter));
        }
        listed
    }

    /// Counts the waits that the image's end has cut short.
    fn abandon_waiters(&self, image: Image) {
        if self
            .kernel
            .states
            .get(image)
            .is_some_and(|state| state.waiters != 0)
        {
            for (goroutine, waiter) in self.list_waiters().remove(&image).unwrap_or_default() {
                let is_known = self
                    .images
                    .get(image)
                    .is_some_and(|(process, _)| process.is_surely_waiting(&waiter));
                let since = if is_known { waiter.since } else { 0 };
                self.kernel
                    .control
                    .request(ABANDON_WAITER, image, &[goroutine, since]);
            }
        }
    }
}

impl Locks for Go {
    type Clue = Clue;

    fn look(&mut self, cx: &mut Context, occasion: Occasion) -> Vec<(u64, Clue)> {
        if let Some((process, _)) = self
            .images
            .look(cx, occasion, |cx| recognise(cx, &mut self.files))
        {
            self.kernel.states.set(cx.image(), process.state());
            runtime::start(
                cx,
                ID,
                Walk {
                    how: FRAME_POINTERS,
                    ..Walk::default()
                },
            );
            process.pace(cx, &self.kernel);
        }
        let Some((process, _)) = self.images.get_mut(cx.image()) else {
            return Vec::new();
        };
        if occasion == Occasion::Detach {
            process.end();
            self.abandon_waiters(cx.image());
            return Vec::new();
        } else if occasion == Occasion::Reading {
            if process.pace(cx, &self.kernel) {
                cx.say(Fact::Dropped(&PROBES_RESTED, 1));
            }
            if process.is_unprobed() && cx.is_alive() {
                cx.target
                    .unseen
                    .insert(unseen("a Go program that it cannot probe"));
            }
        }
        let adopted = process.adopt_waiters(cx, &self.kernel).into_iter();
        adopted
            .filter_map(|(key, trace)| Some((key, self.clue_from(cx, key, &trace)?)))
            .collect()
    }

    fn clue_from(&mut self, cx: &mut Context, key: u64, trace: &Trace) -> Option<Clue> {
        let (name, kind) = self
            .images
            .get_mut(cx.image())?
            .1
            .identify(cx, key, trace)?;
        Some(Clue {
            name,
            kind,
            estimate: Estimate::default(),
        })
    }

    fn identify(
        &self,
        _: &Context,
        _: u64,
        _: &SleepCounts,
        clue: Option<&Clue>,
    ) -> Option<(String, Kind)> {
        clue.map(|clue| (clue.name.clone(), clue.kind.clone()))
    }

    fn stats(&self, cx: &Context, counts: &SleepCounts, clue: Option<&mut Clue>) -> Stats {
        let counted = Stats::of_sleeps(counts);
        match self.images.get(cx.image()).zip(clue) {
            Some(((process, _), clue)) => clue.estimate.complete(&process.duty, counted),
            None => counted,
        }
    }

    fn sees_all(&self, cx: &Context) -> bool {
        (self.images.get(cx.image())).is_none_or(|(process, _)| process.duty.has_watched_lately())
    }

    fn begin_round(&mut self) {
        self.listed = None;
    }

    fn sleepers(&mut self, cx: &mut Context, _: Vec<Sleeper>) -> Vec<Sleeper> {
        let mut listed = self.listed.take().unwrap_or_else(|| self.list_waiters());
        let mut waiters = listed.remove(&cx.image()).unwrap_or_default();
        self.listed = Some(listed);
        if let Some((process, _)) = self.images.get_mut(cx.image()) {
            process.check_waiters(cx, &self.kernel, &mut waiters);
        }
        let sleeper = |(goroutine, Waiter { lock, since, .. })| Sleeper {
            tid: id_of(goroutine),
            lock,
            since,
        };
        waiters.into_iter().map(sleeper).collect()
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        match self.images.get(cx.image()) {
            Some((process, _)) => process.name_frames(stack, native),
            None => native,
        }
    }

    fn forget(&mut self, image: Image) {
        if self.images.remove(image).is_some() {
            self.kernel.states.remove(image);
            self.kernel.uprobes.tidy();
        }
    }

    fn problems(&mut self) -> Vec<String> {
        self.kernel.uprobes.failures()
    }
}
