//! Go's `sync.Mutex` and `sync.RWMutex`, in the runtime's semaphores. The trace has three uprobes there, and the
//! survey reads their table.

mod catalogue;
mod commands;
mod explain;
pub mod goroutines;
mod late;
mod missed;
mod naming;
mod parked;
mod process;
pub mod program;
mod table;

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use anyhow::Result;
use lockd_common::process::{Image, LAUNCHER, LockKey};
use lockd_common::runtime::{FRAME_POINTERS, Walk};
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::go::{self as kernel, ABANDON_WAITER, End, ID, Waiter, id_of};

use self::commands::Commands;
use self::late::{PROBED_LATE, TOO_BRIEF};
use self::missed::Missed;
use self::naming::Names;
use self::process::{GoProcess, Kernel};
use self::program::Program;
use super::context::Context;
use super::runtime::{self, Recognition, Runtimes};
use super::sleeps::{Locks, Occasion, SleepSource, Sleeper};
use super::source::{Definition, Notice, RawStack, Source};
use crate::bpf::events::Origin;
use crate::bpf::uprobes::{self, Uprobes};
use crate::bpf::{Object, Programs, Reach, Table, lru_entries};
use crate::model::clock::{self, SECOND};
use crate::model::losses::Reason;
use crate::model::{Fact, Kind, Trace, Unseen, Wait};
use crate::process::file::File;
use crate::process::mappings;
use crate::process::symbols::{Binary, ByFile};

const UPROBE: &str = "go_semaphore";
const CONTROL: &str = "go_control";
/// An image that has not been heard of after so long has been turned away.
const HEARD_WITHIN_NS: u64 = 30 * SECOND;
/// In one reading of one process.
const MOST_STACKS_READ: usize = 32;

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
                ("GO_PROGRAMS", Commands::CAPACITY),
                ("GO_ENDS", lru_entries(4096)),
                ("GO_BRIEF", lru_entries(256)),
                ("GO_WAITERS", limits.threads),
                ("GO_HISTORIES", lru_entries(1024)),
                ("GO_UNTICKED", lru_entries(1024)),
            ]
        },
        globals: |limits| vec![("GO_WAITER_SHARE", limits.threads_per_process())],
    },
    losses: &[
        (&TOO_MANY_GOROUTINES, Some(kernel::TOO_MANY_WAITERS)),
        (&PROBED_LATE, Some(kernel::NEVER_ANNOUNCED)),
        (&TOO_BRIEF, None),
    ],
    explainer: None,
    capacities: |_| Vec::new(),
    start,
};

static TOO_MANY_GOROUTINES: Reason = Reason::harmful(
    "too_many_goroutines",
    "Waits of goroutines that found no room",
    "Their waiting is missing; raise limits.threads.",
)
.hiding_waits();

static TOO_MANY_SEMAPHORES: Unseen = Unseen {
    locks: Cow::Borrowed(
        "every lock of a Go program in which more goroutines have begun to wait for different things, such as WaitGroups, than it has been able to look at within its CPU budget",
    ),
    advice: "Run `lockd record` on the process.",
    is_runtime: false,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let kernel = Kernel {
        states: Table::take(object, "GO_PROCESSES")?,
        control: object.control(CONTROL)?,
        uprobes: Uprobes::start(object, UPROBE, "waiting for Go's locks")?,
    };
    let go = Go {
        kernel,
        waiters: Table::take(object, "GO_WAITERS")?,
        ends: Table::take(object, "GO_ENDS")?,
        commands: Commands::new(Table::take(object, "GO_PROGRAMS")?),
        runtimes: Runtimes::default(),
        images: HashMap::new(),
        started: HashSet::new(),
        files: ByFile::default(),
        missed: Missed::default(),
        listed: None,
        names: HashMap::new(),
    };
    Ok(SleepSource::start(ID, go))
}

struct Go {
    kernel: Kernel,
    waiters: Table<LockKey, Waiter>,
    ends: Table<Image, End>,
    commands: Commands,
    /// Each program, with what to add to its link-time addresses.
    runtimes: Runtimes<(Arc<Program>, u64)>,
    images: HashMap<Image, (GoProcess, Names)>,
    /// The images of any kind that have been watched since their exec.
    started: HashSet<Image>,
    /// `None` for a file that is not Go.
    files: ByFile<Option<Weak<Program>>>,
    missed: Missed,
    /// The kernel's waiters by goroutine, if they have been needed in this round.
    listed: Option<HashMap<Image, Vec<(u64, Waiter)>>>,
    /// Of the locks whose waiters were found parked, and so have sent no stack.
    names: HashMap<LockKey, (String, Kind)>,
}

fn unseen(what: impl std::fmt::Display) -> Unseen {
    runtime::unseen(
        what,
        "Use Go's mutex profile: runtime.SetMutexProfileFraction, then /debug/pprof/mutex.",
    )
}

fn recognise(
    cx: &Context,
    files: &mut ByFile<Option<Weak<Program>>>,
) -> Recognition<(Arc<Program>, u64)> {
    for (binary, bias) in cx.target.space.modules() {
        let known = files.get(binary);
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
        files.insert(binary, program.as_ref().map(Arc::downgrade));
        if let Some(program) = program {
            return Recognition::Known((program, bias));
        }
    }
    Recognition::Absent
}

/// Whether this is `lockd run`.
fn is_launcher(cx: &Context) -> bool {
    let own = cx.bpf.maps.processes.get(std::process::id());
    own.is_some_and(|own| own.flags & LAUNCHER != 0)
}

impl Go {
    /// Begins to follow the image, if it turns out to be Go's.
    fn meet(&mut self, cx: &mut Context, occasion: Occasion) -> Option<()> {
        let recognise = |cx: &Context| recognise(cx, &mut self.files);
        let recognised = self.runtimes.look(cx, occasion, recognise).cloned();
        let (program, bias) = recognised.or_else(|| self.enrolled(cx.image()))?;
        let is_new = self.started.contains(&cx.image());
        let mut process = GoProcess::new(cx, program.clone(), bias, is_new);
        let is_command =
            is_new && !cx.target.is_surveyed && process.is_executable(cx) && is_launcher(cx);
        let shared = is_command
            .then(|| (self.commands).note_start(&program, cx.image().since, &self.kernel.uprobes));
        process.enrol(cx, &mut self.kernel, shared.flatten());
        let walk = Walk {
            how: FRAME_POINTERS,
            ..Walk::default()
        };
        runtime::start(cx, ID, walk);
        if program.goroutines.is_none() {
            let unseen =
                unseen("channels and pools, in a Go program whose goroutines it cannot find");
            cx.target.unseen.insert(unseen);
        }
        cx.explain_by(ID, process.explainer.clone());
        self.images.insert(cx.image(), (process, Names::default()));
        Some(())
    }

    /// The program and the bias of an image that has passed a shared probe. It may have ended since.
    fn enrolled(&self, image: Image) -> Option<(Arc<Program>, u64)> {
        let state = (!self.commands.is_empty()).then(|| self.kernel.states.get(image))??;
        let program = self.commands.program(state.file)?;
        let bias = state.code[0].wrapping_sub(program.table.code.start);
        Some((program, bias))
    }

    /// Keeps its probes on, as far as they may be.
    fn tend(&mut self, cx: &mut Context, occasion: Occasion) -> Option<()> {
        let (process, _) = self.images.get_mut(&cx.image())?;
        process.probe(cx, &self.kernel);
        if !cx.target.is_traced && process.unprobe(cx, &self.kernel) {
            self.check_waiters(cx);
        }
        let (process, _) = self.images.get_mut(&cx.image())?;
        (occasion == Occasion::Reading).then_some(())?;
        if process.is_unprobed(cx) && cx.is_alive() {
            let unseen = unseen("a Go program that it cannot probe");
            cx.target.unseen.insert(unseen);
        }
        if process.explainer.is_behind.load(Relaxed) {
            cx.target.unseen.insert(TOO_MANY_SEMAPHORES.clone());
        } else {
            cx.target.unseen.remove(&TOO_MANY_SEMAPHORES);
        }
        if process.check_probes(cx) {
            // Before new probes could take the end of a later wait for that of one of these.
            self.check_waiters(cx);
        }
        let (process, _) = self.images.get_mut(&cx.image())?;
        let (image, since) = (cx.image(), process.probed_since?);
        if since > image.since && !std::mem::replace(&mut process.is_counted_late, true) {
            cx.say(Fact::Dropped(
                &PROBED_LATE,
                self.started.contains(&image).into(),
            ));
        }
        Some(())
    }

    fn check_waiters(&mut self, cx: &Context) {
        let mut waiters = self.list_waiters().remove(&cx.image()).unwrap_or_default();
        if let Some((process, _)) = self.images.get_mut(&cx.image()) {
            process.check_waiters(cx, &self.kernel, &mut waiters);
        }
    }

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
                    .get(&image)
                    .is_some_and(|(process, _)| process.is_surely_waiting(&waiter));
                let since = if is_known { waiter.wait.since } else { 0 };
                self.kernel
                    .control
                    .request(ABANDON_WAITER, image, &[goroutine, since]);
            }
        }
    }
}

impl Locks for Go {
    type Clue = (String, Kind);

    fn look(&mut self, cx: &mut Context, occasion: Occasion) {
        let image = cx.image();
        if let Occasion::Attach(origin) = occasion {
            self.missed.watched_since.get_or_insert(image.since);
            self.started
                .extend(matches!(origin, Origin::Started | Origin::Noticed).then_some(image));
        }
        if !self.images.contains_key(&image) {
            self.meet(cx, occasion);
        }
        if occasion == Occasion::Detach {
            if let Some((process, _)) = self.images.get_mut(&image) {
                process.check_probes(cx);
                self.abandon_waiters(image);
            }
            self.count_late_start(cx);
            return;
        }
        self.tend(cx, occasion);
        if let Some((process, names)) = self.images.get_mut(&image) {
            for (lock, goroutine) in process.adopt_waiters(cx, &self.kernel) {
                let trace = process.trace_of(cx, goroutine);
                let name = trace.and_then(|trace| names.identify(process, lock, &trace));
                self.names
                    .extend(name.map(|name| (LockKey { image, lock }, name)));
            }
        }
    }

    fn clue_from(&mut self, cx: &mut Context, key: u64, trace: &Trace) -> Option<Self::Clue> {
        let (process, names) = self.images.get_mut(&cx.image())?;
        names.identify(process, key, trace)
    }

    fn identify(
        &self,
        cx: &Context,
        lock: u64,
        _: &SleepCounts,
        clue: Option<&Self::Clue>,
    ) -> Option<(String, Kind)> {
        clue.or_else(|| {
            self.names.get(&LockKey {
                image: cx.image(),
                lock,
            })
        })
        .cloned()
    }

    fn has_unsampled(&self, cx: &Context) -> bool {
        self.names.keys().any(|key| key.image == cx.image())
    }

    fn say_waits(
        &mut self,
        cx: &mut Context,
        mut waits: Vec<Wait>,
        wait_of: &dyn Fn(Sleeper) -> Option<Wait>,
    ) {
        let mut listed = self.listed.take().unwrap_or_else(|| self.list_waiters());
        let mut waiters = listed.remove(&cx.image()).unwrap_or_default();
        self.listed = Some(listed);
        self.names
            .retain(|key, _| key.image != cx.image() || cx.bpf.maps.sleeps.get(*key).is_some());
        if let Some((process, _)) = self.images.get_mut(&cx.image()) {
            process.check_waiters(cx, &self.kernel, &mut waiters);
            waiters.sort_by_key(|(_, waiter)| waiter.wait.since);
            let mut locks = HashSet::new();
            for (goroutine, waiter) in waiters {
                let Some(wait) = wait_of(Sleeper::traced(id_of(goroutine), &waiter.wait)) else {
                    continue;
                };
                // A waiter sends its stack as its wait ends, which this one's may never do.
                if wait.still_ns >= SECOND / 2
                    && locks.len() < MOST_STACKS_READ
                    && locks.insert(wait.class)
                    && let Some(trace) = process.trace_of(cx, goroutine)
                {
                    cx.say(Fact::WaitsAt {
                        tid: wait.tid,
                        class: wait.class,
                        trace,
                    });
                }
                waits.push(wait);
            }
        }
        waits
            .into_iter()
            .for_each(|wait| cx.say(Fact::Waiting(wait)));
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        match self.images.get(&cx.image()) {
            Some((process, _)) => process.name_frames(stack, native),
            None => native,
        }
    }

    fn forget(&mut self, image: Image) {
        self.runtimes.remove(image);
        self.started.remove(&image);
        self.names.retain(|key, _| key.image != image);
        if self.images.remove(&image).is_some() {
            self.kernel.states.remove(image);
            self.kernel.uprobes.tidy();
            self.commands.expire(&self.kernel.uprobes);
        }
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::Program(path) => {
                let file = File::open(path).ok();
                let binary = file.and_then(|file| Binary::read(file, mappings::file_name(path)));
                if let Some(Ok(program)) =
                    binary.and_then(|binary| Program::read(&Arc::new(binary)))
                {
                    (self.commands).expect(&Arc::new(program), &self.kernel.uprobes);
                }
            }
            Notice::Round(_) => {
                self.listed = None;
                if !self.commands.is_empty() {
                    let (images, now) = (&self.images, clock::now());
                    (self.kernel.states).retain(|image| {
                        images.contains_key(image) || now < image.since + HEARD_WITHIN_NS
                    });
                    self.commands.expire(&self.kernel.uprobes);
                }
            }
            _ => {}
        }
    }

    fn notes(&self) -> Vec<String> {
        Vec::from_iter(self.missed.note(clock::now()))
    }

    fn problems(&mut self) -> Vec<String> {
        self.kernel.uprobes.failures()
    }
}
