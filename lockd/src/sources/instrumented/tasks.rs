//! Turns the reports and the queues of tasks' locks into facts.
//!
//! A task that kept its thread throughout a hold is blamed where timer interrupts found that thread.
//! One that awaited has no stack meanwhile, and is blamed where it unlocks.

use std::collections::HashMap;

use lockd_common::process::Contended;
use lockd_common::scheduling::{Cause, HoldCounts, HolderCounts, LONG_HOLD_NS};
use lockd_common::sources::instrumented::events::{Reported, TaskStack};
use lockd_common::sources::instrumented::tasks::{
    Activity, FILE_BYTES, Queue, Report, Site, Waiting,
};

use crate::model::stats::{self, Awaits, Stats};
use crate::model::{Fact, Frame, Location, LockClass, LockId, Ran, Trace, Wait, clock, text};
use crate::process::memory;
use crate::sources::context::Context;

/// The unlock keeps this share of a hold that timer interrupts stand for, in case none has had one.
const AT_UNLOCK: f64 = 1.0 / 256.0;
/// A queue that has stood still for this long gets its sites read.
const STILL_NS: u64 = clock::SECOND / 2;
const MAX_SITES: usize = 256;

/// Estimates, from the contended holds that were reported.
#[derive(Clone, Copy, Default)]
struct Counts {
    holders: HolderCounts,
    holds: HoldCounts,
    awaits: Awaits,
}

#[derive(Default)]
pub struct Tasks {
    counts: HashMap<LockClass, Counts>,
    /// From when and until when the process's running threads are sampled.
    ticks: (u64, u64),
    /// The names of files, which outlast the process's memory.
    files: HashMap<Site, String>,
    /// For each lock: when its line last moved, when that was first seen, and its total waiting then.
    lines: HashMap<LockId, (u64, u64, u64)>,
}

/// How the time of one hold divides, in shares of it.
#[derive(Debug, Default, PartialEq)]
struct Shares {
    awaiting: f64,
    /// By [`Cause`].
    off_cpu: [f64; 3],
}

impl Shares {
    fn of(event: &Reported, activity: Activity) -> Self {
        let Report { from, until, .. } = event.report;
        let mut off_cpu = [0.0; 3];
        for absence in &event.absences.latest {
            let overlap = absence
                .until
                .min(until)
                .saturating_sub(absence.from.max(from));
            if let Some(share) = off_cpu.get_mut(absence.cause as usize) {
                *share += overlap as f64 / until.saturating_sub(from).max(1) as f64;
            }
        }
        match activity {
            Activity::Awaited => Self {
                awaiting: 1.0,
                ..Self::default()
            },
            Activity::RanOrAwaited => Self {
                awaiting: std::mem::take(&mut off_cpu[Cause::Blocked as usize]),
                off_cpu,
            },
            Activity::Ran | Activity::Waited => Self {
                awaiting: 0.0,
                off_cpu,
            },
        }
    }

    fn running(&self) -> f64 {
        (1.0 - self.awaiting - self.off_cpu.iter().sum::<f64>()).max(0.0)
    }
}

impl Counts {
    /// Of `holds` holds that were each `length` long, and in all of which tasks waited for `waiting`.
    fn of(shares: &Shares, holds: f64, length: f64, waiting: f64) -> Self {
        let count = |share: f64| if share > 0.0 { holds.round() as u64 } else { 0 };
        let time = |share: f64| (holds * length * share) as u64;
        let caused = |share: f64| (waiting * share) as u64;
        let running = shares.running();
        let long = f64::from(length * running >= LONG_HOLD_NS as f64);
        Self {
            holders: HolderCounts {
                switches: shares.off_cpu.map(count),
                offcpu_ns: shares.off_cpu.map(time),
                waiting_caused_ns: shares.off_cpu.map(caused),
                waiting_on_quota_ns: 0,
            },
            holds: HoldCounts {
                count: count(1.0),
                running_ns: time(running),
                long_count: count(long),
                long_ns: time(long),
                long_waiting_ns: caused(long),
                long_waiting_running_ns: caused(long * running),
                ..HoldCounts::default()
            },
            awaits: Awaits {
                holds: count(shares.awaiting),
                held_ns: time(shares.awaiting),
                waiting_caused_ns: caused(shares.awaiting),
                waiting_in_any_hold_ns: caused(1.0),
            },
        }
    }
}

impl Tasks {
    pub fn add(
        &mut self,
        cx: &mut Context,
        class: LockClass,
        event: &Reported,
        stack: Option<&TaskStack>,
    ) {
        let report = &event.report;
        let Some(activity) = Activity::of(report.activity) else {
            return;
        };
        if report.until > self.ticks.1 {
            self.ticks.0 = report.until;
        }
        self.ticks.1 = report.until.saturating_add(Contended::LASTS_NS);
        let length = report.until.saturating_sub(report.from).max(1) as f64;
        let weight = report.stands_for_ns as f64 / length;
        let mut waiting = report.waiting_ns as f64 * weight;

        let site = Frame::taken_at(text::clean(&report.file), report.line as u32);
        let site = Location::named(vec![site]);
        if activity != Activity::Waited {
            let shares = Shares::of(event, activity);
            let (more, counts) = (
                Counts::of(&shares, weight, length, waiting),
                self.counts.entry(class).or_default(),
            );
            stats::add(&mut counts.holders, &more.holders);
            stats::add(&mut counts.holds, &more.holds);
            stats::add(&mut counts.awaits, &more.awaits);
            let running = shares.running();
            if running > 0.0 && cx.bpf.no_sampling.is_none() && self.ticks.0 <= report.from {
                let ran = Ran {
                    class,
                    runner: event.tid,
                    from: report.from,
                    length_ns: length as u64,
                    waiting_ns: waiting as u64,
                };
                cx.say(Fact::RanHolding(ran, site.clone()));
                waiting *= 1.0 - running * (1.0 - AT_UNLOCK);
            }
        }
        let Some(stack) = stack.filter(|_| waiting >= 1.0) else {
            return;
        };
        let bytes = &stack.pages.as_flattened()[stack.registers[1] as usize % 4096..];
        let native = cx.unwind(stack.registers, bytes);
        cx.say(Fact::Sampled {
            class,
            is_holder: activity != Activity::Waited,
            trace: native.iter().cloned().chain([site]).collect(),
            waiting_ns: waiting as u64,
        });
    }

    /// `stats` has what the process itself has counted. The rest is unknown unless it is `probed`.
    pub fn complete(&self, class: LockClass, stats: Stats, probed: bool) -> Stats {
        let unreported = probed.then(Counts::default);
        let counts = self.counts.get(&class).copied().or(unreported);
        Stats {
            holders: counts.map(|counts| counts.holders),
            contended_holds: counts.map(|counts| counts.holds),
            awaits: counts.map(|counts| counts.awaits),
            stalls: None,
            ..stats
        }
    }

    /// Its age is a lower bound, since the lock is fair: it counts from when the line last moved.
    pub fn oldest_wait(
        &mut self,
        cx: &mut Context,
        class: LockClass,
        lock: LockId,
        queue: &Queue,
    ) -> Wait {
        let since = queue.since.max(queue.moved_at);
        let age_ns = clock::now().saturating_sub(since);
        if age_ns >= STILL_NS {
            let waiter = self.frame(cx, queue.waiter).map(|frame| Frame {
                function: "a task".into(),
                own: true,
                ..frame
            });
            let frames = waiter.into_iter().chain(self.frame(cx, queue.holder));
            let trace: Trace = frames.map(|frame| Location::named(vec![frame])).collect();
            if !trace.is_empty() {
                cx.say(Fact::WaitsAt {
                    tid: 0,
                    class,
                    trace,
                });
            }
        }
        // All that is known of the others is their waiting since the line was first found as it is.
        let (waiting, now) = (Waiting(queue.waiting), since + age_ns);
        let found = self.lines.entry(lock).or_default();
        if found.0 != since {
            *found = (since, now, waiting.total(now));
        }
        let behind_ns = Waiting::between(found.2, waiting.total(now)).saturating_sub(now - found.1);
        let behind = waiting.tasks().saturating_sub(1);
        if self.lines.len() > MAX_SITES {
            self.lines.clear();
        }
        Wait {
            behind: (behind, behind_ns.min(behind.saturating_mul(age_ns))),
            tid: 0,
            class,
            lock,
            since,
            age_ns,
            still_ns: age_ns,
            counted_ns: 0,
            is_lower_bound: since > queue.since,
        }
    }

    fn frame(&mut self, cx: &Context, site: Site) -> Option<Frame> {
        if site.file != 0 && self.files.len() < MAX_SITES && !self.files.contains_key(&site) {
            let length = site.length_and_line >> 32;
            let kept = length.min(FILE_BYTES as u64);
            let read = move |memory: &memory::Memory| {
                let mut name = vec![0; kept as usize];
                let start = site.file.wrapping_add(length - kept);
                memory.fill(&mut name, start).map(|()| text::clean(&name))
            };
            self.files
                .insert(site, memory::with(cx.pid(), read).ok()?.ok()?);
        }
        Some(Frame::taken_at(
            self.files.get(&site)?.clone(),
            site.length_and_line as u32,
        ))
    }
}
