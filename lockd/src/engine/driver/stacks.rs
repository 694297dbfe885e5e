//! Turns the stacks that the trace and the survey have taken into frames, and shows them to the sources.

use std::collections::HashMap;

use lockd_common::samples::{Moment, Sample};
use lockd_common::scheduling::Cause;
use lockd_common::survey::{Activity, Sighting};

use super::{Driver, Sources, by_id, each};
use crate::engine::watched::Watched;
use crate::model::clock;
use crate::model::text::mask;
use crate::model::{Fact, Location, LockClass, Task, Trace, Wait};
use crate::process::{threads, watchdog};
use crate::sources::survey::{Part, Subject, Taken};
use crate::sources::{Context, News, RawStack, up_to_zero};
use crate::totals::{Blame, Charge, StuckHolder};

/// How many stacks are read from one process in one reading.
const MOST_READ: usize = 32;

impl Driver {
    /// Returns the blame for a release, which belongs to the image whose thread was woken.
    pub fn sampled(
        &mut self,
        watched: &mut Watched,
        moment: Moment,
        sample: &Sample,
        stack: &[u8],
    ) -> Vec<Charge> {
        let mut charges = Vec::new();
        match moment {
            Moment::Spun => watched.totals.blame.spun(sample),
            Moment::Held => charges = watched.totals.blame.whereabouts.inside_sampled(sample),
            Moment::Released => {
                charges.push(Charge::of(sample, self.trace_of(watched, sample, stack)))
            }
            Moment::Running | Moment::Leaving | Moment::Resumed => {
                let trace = self.trace_of(watched, sample, stack);
                watched.totals.blame.sampled(moment, sample, &trace);
            }
        }
        if sample.waiters != watched.target.image {
            for Charge { trace, .. } in &mut charges {
                *trace = trace.iter().chain([&watched.name]).cloned().collect();
            }
        }
        self.follow_up(watched);
        charges
    }

    fn trace_of(&mut self, watched: &mut Watched, sample: &Sample, bytes: &[u8]) -> Trace {
        let is_asleep = sample.header.kind == Moment::Leaving as u32
            && sample.cause == Cause::Blocked as u64
            && sample.kernel[0] == 0;
        let stack = RawStack {
            registers: sample.registers,
            bytes,
            kernel: up_to_zero(&sample.kernel),
            frames: &sample.frames,
            asleep: is_asleep.then_some(sample.thread_pointer),
        };
        self.with(watched, |sources, cx| {
            if sample.registers == [0; 4] {
                // Its process is not watched, so its thread's name is all that is known.
                let name = mask::thread(bytemuck::bytes_of(&sample.thread.name));
                return name_frames(sources, cx, stack, [Location::process(&name)].into());
            }
            let trace = unwind(sources, cx, stack);
            Blame::awaited(sample)
                .inspect(|&class| tell(sources, cx, class, News::Waiter(class.key, &trace)));
            Blame::held(sample).for_each(|class| tell(sources, cx, class, News::Holder(class.key)));
            trace
        })
    }

    /// `watched` has the threads that waited.
    pub fn charge(&mut self, watched: &mut Watched, charge: Charge) {
        let news = News::Waker(charge.class.key, &charge.trace);
        self.with(watched, |sources, cx| tell(sources, cx, charge.class, news));
        watched.totals.blame.released(charge);
    }

    /// For a stack of the survey's.
    pub fn surveyed(&mut self, watched: &mut Watched, taken: &Taken) {
        self.learn_from(watched, taken);
        self.follow_up(watched);
    }

    pub(super) fn learn_from(&mut self, watched: &mut Watched, taken: &Taken) {
        self.with(watched, |sources, cx| {
            let trace = unwind(sources, cx, RawStack::of(taken));
            match taken.part {
                Part::Waiter(class) => {
                    tell(sources, cx, class, News::Waiter(class.key, &trace));
                    let waiting_ns = cx.target.ledger.note_waiter(class);
                    cx.say(Fact::WaitsAt {
                        tid: taken.thread.tid,
                        class,
                        trace: trace.clone(),
                    });
                    if waiting_ns != 0 {
                        cx.say(Fact::Sampled {
                            class,
                            is_holder: false,
                            trace,
                            waiting_ns,
                        });
                    }
                }
                Part::Holder(class) => cx.target.ledger.note_holder(class, trace),
                Part::Unknown => {}
            }
        });
    }

    /// A thread sends its stack as it comes back to a CPU, which one that is stuck never does.
    pub(super) fn find_stacks_of_standstills(&mut self, watched: &mut Watched) {
        let totals = &mut watched.totals;
        let mut still = Vec::from_iter(totals.waits.iter().copied().filter(Wait::is_still));
        let holders: HashMap<_, u32> = (totals.holds.iter().map(|hold| (hold.lock, hold.tid)))
            .filter(|(lock, _)| still.iter().take(MOST_READ).any(|wait| wait.lock == *lock))
            .collect();
        totals.stuck_holders.retain(|lock, known| {
            known.trace.is_some() && holders.get(lock) == Some(&known.thread.tid)
        });
        let holders = Vec::from_iter(
            holders
                .into_iter()
                .filter(|(lock, _)| !totals.stuck_holders.contains_key(lock)),
        );
        still.retain(|wait| {
            wait.tid != 0 && wait.tid < Wait::TASKS && totals.blame.stack_of(wait).is_none()
        });
        if still.is_empty() && holders.is_empty() {
            return;
        }
        still.sort_by_key(|wait| wait.since);
        still.truncate(MOST_READ);
        let sightings = self.bpf.tasks.of_process(watched.pid());
        let is_wanted = |tid: u32| {
            still.iter().any(|wait| wait.tid == tid) || holders.iter().any(|holder| holder.1 == tid)
        };
        let wanted = Vec::from_iter(sightings.into_iter().filter(|thread| is_wanted(thread.tid)));
        for (thread, trace) in wanted.iter().zip(self.stacks_of(watched, wanted.clone())) {
            let wait = still.iter().find(|wait| wait.tid == thread.tid);
            if let Some((wait, trace)) = wait.zip(trace.as_ref()) {
                watched
                    .totals
                    .blame
                    .waits_at(wait.tid, wait.class, clock::now(), trace);
            }
            for &(lock, tid) in holders.iter().filter(|holder| holder.1 == thread.tid) {
                let name = threads::name(thread.outer).unwrap_or_else(|| "unknown".into());
                let holder = StuckHolder {
                    thread: Task { name, tid },
                    trace: trace.clone(),
                };
                watched.totals.stuck_holders.insert(lock, holder);
            }
        }
    }

    /// `None` for a thread that is not asleep, or has run since it was sighted.
    pub fn stacks_of(
        &mut self,
        watched: &mut Watched,
        threads: Vec<Sighting>,
    ) -> Vec<Option<Trace>> {
        let (tasks, mut subject) = (
            self.bpf.tasks.clone(),
            Subject::new(watched.target.explainers.clone()),
        );
        let count = threads.len();
        let take = move || {
            let is_off = |thread: &Sighting| {
                !matches!(thread.activity(), Activity::Running | Activity::Runnable)
            };
            let take = |thread: &Sighting| {
                is_off(thread).then(|| subject.stack(Part::Unknown, thread, &tasks))?
            };
            Vec::from_iter(threads.iter().map(take))
        };
        let Ok(taken) = watchdog::run(watchdog::Subject::Process(watched.pid()), take) else {
            return vec![None; count];
        };
        self.with(watched, |sources, cx| {
            let mut unwind = |taken: &Taken| {
                unwind(
                    sources,
                    cx,
                    RawStack {
                        asleep: None,
                        ..RawStack::of(taken)
                    },
                )
            };
            taken
                .iter()
                .map(|taken| taken.as_ref().map(&mut unwind))
                .collect()
        })
    }
}

fn tell(sources: &mut Sources, cx: &mut Context, class: LockClass, news: News) {
    if let Some(source) = by_id(sources, class.source) {
        source.hear(cx, news);
    }
}

pub(super) fn unwind(sources: &mut Sources, cx: &mut Context, stack: RawStack) -> Trace {
    let native = cx.unwind(stack.registers, stack.bytes);
    name_frames(sources, cx, stack, native)
}

fn name_frames(sources: &mut Sources, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
    each(sources).fold(native, |trace, source| source.name_frames(cx, stack, trace))
}
