//! Begins and ends the trace of one image, and hands the waits under way to whichever is to count them.

use lockd_common::control::Takeover;
use lockd_common::source::SourceId;

use super::{Driver, each};
use crate::engine::watched::Watched;
use crate::engine::windows::Windows;
use crate::model::clock::{self, SECOND};
use crate::process::watchdog;
use crate::sources::survey::{Allowance, Explainers, Look, Purpose, Retries, Seen, Subject};
use crate::sources::{ALL, News};

/// How many stacks are taken of the sleepers in a process that is found running.
const STACKS: Allowance = Allowance {
    of_locks: 4096,
    of_others: 4096,
};
/// The same as a window opens, for the locks that the survey has not seen.
const WINDOWS_STACKS: Allowance = Allowance {
    of_locks: 8,
    of_others: 0,
};
/// A stack can lead to a rule's verdict, and that to another look.
const PASSES: usize = 2;

impl Driver {
    /// Without `windows`, there is no budget. If its trace is to end, it has just been read.
    pub fn retrace(&mut self, watched: &mut Watched, windows: Option<&Windows>) {
        let target = &mut watched.target;
        let is_surveyed = windows.is_some() && !target.needs_every_switch;
        let is_traced =
            !is_surveyed || windows.is_some_and(|windows| windows.is_open(&target.service));
        let was = (
            std::mem::replace(&mut target.is_surveyed, is_surveyed),
            std::mem::replace(&mut target.is_traced, is_traced),
        );
        watched.totals.is_surveyed = is_surveyed;
        if is_traced && let Err(error) = self.bpf.object.hook_scheduler(true) {
            self.problems.report(format!("{error:#}"));
        }
        if was == (is_surveyed, is_traced) {
            return;
        }
        let now = clock::now();
        if !is_traced {
            self.bpf.trace(target.image, 0);
            target.ledger.take_back(&watched.totals.waits, now);
        } else if !was.1 {
            // One that is never surveyed is traced from when it is first watched, as with no budget.
            let is_new = !is_surveyed && now < target.image.since + SECOND;
            watched.traced_since = if is_new { target.image.since } else { now };
            watched.totals.traced_ns = 0;
            self.bpf.trace(target.image, watched.traced_since);
        }
        target.has_new_explainers |= is_traced;
        self.tend(watched);
    }

    /// Lets the sources go on with what they began as the trace did.
    pub fn tend(&mut self, watched: &mut Watched) {
        self.with(watched, |sources, cx| {
            each(sources).for_each(|source| source.hear(cx, News::Traced))
        });
        self.follow_up(watched);
    }

    /// Passes on what the sources have changed in an image, to the survey and to the trace.
    pub(super) fn follow_up(&mut self, watched: &mut Watched) {
        for _ in 0..PASSES {
            if !std::mem::take(&mut watched.target.has_new_explainers) {
                break;
            }
            let target = &watched.target;
            if let Some(surveyor) = &self.surveyor {
                surveyor.explain(target.image, &target.explainers);
            }
            if target.is_traced {
                self.take_over(watched);
            }
        }
        if std::mem::take(&mut watched.target.ledger.needs_look)
            && let Some(surveyor) = &self.surveyor
        {
            surveyor.want_look(watched.target.image);
        }
    }

    /// Tells the trace of the waits that it has not seen begin, or has taken for something else.
    fn take_over(&mut self, watched: &mut Watched) -> Option<()> {
        let (image, tasks, explainers) = (
            watched.target.image,
            self.bpf.tasks.clone(),
            watched.target.explainers.clone(),
        );
        let mut allowance = if watched.target.is_surveyed {
            WINDOWS_STACKS
        } else {
            STACKS
        };
        let look = move || {
            let threads = Some(tasks.of_process(image.pid as u32))
                .filter(|threads| threads.first().is_some_and(|thread| thread.image == image))?;
            let mut subject = Subject::new(explainers);
            let mut look = subject.look(&threads, clock::now(), 0, Purpose::Takeover);
            look.waits.retain(is_not_counted);
            subject.add_stacks(&mut look, &tasks, Purpose::Takeover, &mut allowance);
            Some(look)
        };
        let Look { waits, stacks, .. } =
            watchdog::run(watchdog::Subject::Process(watched.pid()), look).ok()??;
        let (target, now) = (&mut watched.target, clock::now());
        for Seen {
            awaited,
            tid,
            off_since,
            mark,
            ..
        } in waits
        {
            let class = awaited.class;
            let is_lock = awaited.is_lock
                || target
                    .ledger
                    .class(class)
                    .is_some_and(|class| class.is_lock);
            // The survey goes on with the sleeps that may be idle, of which there can be thousands.
            if target.is_surveyed && !is_lock {
                continue;
            }
            let unseen_since = match off_since {
                0 if target.is_surveyed => now,
                0 => watched.traced_since,
                _ => off_since,
            };
            let handed = target.ledger.hand_over(class, tid, mark, now);
            let (since, from) = handed.unwrap_or((unseen_since, unseen_since));
            let (lock, word, is_retried) = (
                class.key,
                awaited.word,
                (awaited.retries != Retries::Never).into(),
            );
            let sleep = Takeover {
                tid,
                source: class.source,
                off_since,
                lock,
                word,
                is_retried,
                since,
                from,
            };
            if !self.bpf.take_over(image, sleep) && handed.is_some() {
                target.ledger.count_refused(class, now - from);
            }
        }
        target.ledger.handed(now);

        stacks
            .iter()
            .for_each(|taken| self.learn_from(watched, taken));
        Some(())
    }
}

/// Of two sources, the one that comes first keeps a wait. And where the trace has seen a sleep begin and made
/// nothing of it, only a source that has since understood the process knows better.
fn is_not_counted(seen: &Seen) -> bool {
    let source = seen.awaited.class.source;
    match seen.counted_by {
        SourceId::NONE => {
            seen.off_since == 0
                || ALL
                    .iter()
                    .any(|known| known.programs.source == source && known.explainer.is_none())
        }
        other => Explainers::rank(source) < Explainers::rank(other),
    }
}
