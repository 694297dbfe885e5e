//! CPython's global interpreter lock, `threading.Lock` and `threading.RLock`, with Python's frames.

pub mod build;
pub mod code;
mod event_loops;
mod library;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::python::{GIL, ID, LOCK, Layout, SORT};
use lockd_common::survey::Sighting;

use self::build::Build;
use super::context::Context;
use super::runtime::{self, Cache, Runtimes, Threads};
use super::sleeps::{Locks, Occasion, SleepSource};
use super::source::{Definition, RawStack, Source, up_to_zero};
use crate::bpf::{Object, Programs, Reach, Table};
use crate::model::rules::names;
use crate::model::{Api, Frame, Guards, Kind, Location, Trace, clock};
use crate::process::memory::{self, Memory};
use crate::process::symbols::Binary;

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "python",
        reach: Reach::Understood,
        requires: runtime::requires_x86_64,
        tracepoints: &["sched_waking"],
        others: &[],
        maps: |limits| vec![("PYTHONS", limits.processes)],
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: None,
    capacities: |_| Vec::new(),
    start,
};

/// The functions that only pass a call on to a lock.
const WRAPPERS: [&str; 4] = [
    "*.acquire",
    "*.__enter__",
    "_acquireLock",
    "*._acquire_restore",
];

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let (layouts, images) = (Table::take(object, "PYTHONS")?, Runtimes::default());
    Ok(SleepSource::start(ID, Python { layouts, images }))
}

struct Python {
    layouts: Table<Image, Layout>,
    images: Runtimes<Interpreter>,
}

struct Interpreter {
    build: Build,
    /// The executable or the library that it is in.
    module: std::sync::Arc<Binary>,
    /// By the word that the kernel programs give for a frame. `None` for one of the interpreter's own.
    places: Cache<u64, Option<Location>>,
    /// When to look for an event loop again.
    look_at: u64,
}

impl Locks for Python {
    /// The function that takes it.
    type Clue = String;

    fn look(&mut self, cx: &mut Context, occasion: Occasion) {
        let Some(interpreter) = self.images.look(cx, occasion, build::recognise) else {
            if let Some(known) = self
                .images
                .get_mut(cx.image())
                .filter(|_| occasion == Occasion::Reading)
            {
                known.look_for_unseen(cx);
            }
            return;
        };
        interpreter.look_for_unseen(cx);
        let build = interpreter.build;
        self.layouts.set(cx.image(), build.layout);
        runtime::start(cx, ID, build.walk());
        cx.explain_by(ID, runtime::Explainer::new(build));
    }

    fn clue_from(&mut self, _: &mut Context, _: u64, trace: &Trace) -> Option<String> {
        taker(trace)
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        _: &SleepCounts,
        taker: Option<&String>,
    ) -> Option<(String, Kind)> {
        let (name, kind) = (taker.map_or("unknown", String::as_str), |label| {
            Kind::of_runtime(label, Api::Python)
        });
        Some(match key & SORT {
            GIL => (
                "GIL".into(),
                Kind {
                    guards: Guards::Interpreter,
                    ..kind("python_gil")
                },
            ),
            LOCK => (format!("Lock in {name}"), kind("python_lock")),
            _ => (format!("RLock in {name}"), kind("python_rlock")),
        })
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        match self.images.get_mut(cx.image()) {
            Some(interpreter) => interpreter.name_frames(cx, stack, native),
            None => native,
        }
    }

    fn forget(&mut self, image: Image) {
        if self.images.remove(image).is_some() {
            self.layouts.remove(image);
        }
    }
}

impl Interpreter {
    /// Event loops are looked for ever less often as the process grows older.
    fn look_for_unseen(&mut self, cx: &mut Context) {
        if runtime::threads_are_lost(cx) {
            (cx.target.unseen).insert(build::unseen("a CPython whose threads it cannot find"));
        }
        let (now, build) = (clock::now(), self.build);
        if now < self.look_at {
            return;
        }
        self.look_at = now + now.saturating_sub(cx.image().since) / 2;
        let threads = cx.bpf.tasks.of_process(cx.pid());
        let all_ns: u64 = threads.iter().map(|thread| thread.runtime_ns).sum();
        // A helper's loop says nothing of the program's own tasks.
        let is_main =
            |&(index, thread): &(usize, &Sighting)| index == 0 || thread.runtime_ns > all_ns / 3;
        let main = Vec::from_iter(
            threads
                .iter()
                .enumerate()
                .filter(is_main)
                .map(|(_, thread)| thread.tid),
        );
        let search = move |memory: &Memory| {
            let records = build.by_tid(memory);
            let records = main.iter().filter_map(|tid| records.get(tid));
            let mut stacks =
                records.flat_map(|&record| runtime::follow(&build.walk(), record, memory));
            let frame = |word| code::frame(&build, memory, word)?;
            stacks.find_map(|words| event_loops::run_by(words.into_iter().filter_map(frame)))
        };
        (cx.target.unseen).extend(memory::with(cx.pid(), search).ok().flatten());
    }

    fn name_frames(&mut self, cx: &Context, stack: RawStack, native: Trace) -> Trace {
        let words = up_to_zero(stack.frames);
        let missing = Vec::from_iter(
            words
                .iter()
                .copied()
                .filter(|word| !self.places.is_fresh(word)),
        );
        if !missing.is_empty() {
            let build = self.build;
            let read = memory::with(cx.pid(), move |memory| {
                Vec::from_iter(
                    missing
                        .into_iter()
                        .filter_map(|word| Some((word, code::frame(&build, memory, word)?))),
                )
            });
            for (word, frame) in read.unwrap_or_default() {
                self.places
                    .insert(word, frame.map(|frame| Location::named(vec![frame])));
            }
        }
        let unread = || Some(Location::placeholder("[Python frame]"));
        let python = words
            .iter()
            .filter_map(|word| self.places.get(word).map_or_else(unread, Clone::clone));
        let python: Vec<Location> = python.collect();
        if python.is_empty() {
            return native;
        }
        self.called_from_python(&native).chain(python).collect()
    }

    /// The frames of libraries and extensions, inside the innermost Python frame.
    fn called_from_python(&self, native: &Trace) -> impl Iterator<Item = Location> {
        let is_interpreter = |location: &Location| self.module.places.has(location);
        // What is further out has been called by the interpreter's loop, or has called that.
        let inner = native
            .iter()
            .take_while(move |location| !is_interpreter(location));
        let mut outer = native.iter().skip(inner.clone().count());
        let is_loop = |location: &Location| {
            location
                .function()
                .is_some_and(|name| name.starts_with("_PyEval_EvalFrame"))
        };
        let up_to_loop = outer.clone().take(16).position(is_loop).unwrap_or(0);
        let extensions = Vec::from_iter(
            outer
                .by_ref()
                .take(up_to_loop)
                .filter(|location| !is_interpreter(location)),
        );
        inner.chain(extensions).cloned()
    }
}

/// The module and the function that have asked for the lock.
fn taker(trace: &Trace) -> Option<String> {
    let frames = trace
        .iter()
        .filter(|location| location.is_named())
        .flat_map(Location::frames);
    let frames = Vec::from_iter(frames.filter(|frame| frame.file.is_some()));
    let is_wrapper = |frame: &&Frame| names::is_among(&frame.function, &WRAPPERS);
    let frame = frames
        .iter()
        .find(|frame| !is_wrapper(frame))
        .or(frames.first())?;
    Some(format!("{}.{}", frame.module, frame.function))
}
