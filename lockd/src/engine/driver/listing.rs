//! Says what every task of an image is doing now.

use super::Driver;
use super::stacks::unwind;
use crate::engine::watched::Watched;
use crate::model::census::{Doing, Process, Sleep, State};
use crate::model::{Task, Wait};
use crate::process::descriptors::Descriptors;
use crate::process::{threads, watchdog};
use crate::sources::RawStack;
use crate::sources::survey::census::{Listed, libuv};

impl Driver {
    /// Call it right after a reading.
    pub fn list(&mut self, watched: &mut Watched) -> Process {
        let (pid, target) = (watched.pid(), &watched.target);
        let unseen = target.unseen.iter();
        let mut process = Process {
            service: target.service.clone(),
            pid,
            tasks: Vec::new(),
            notes: unseen
                .map(|unseen| format!("lockd does not see {}.", unseen.locks))
                .collect(),
        };
        let lister = (self.surveyor.as_ref()).and_then(|surveyor| surveyor.lister(target.image));
        let list = |lister| watchdog::run(watchdog::Subject::Process(pid), lister).ok();
        let Some(listing) = lister.and_then(list) else {
            process
                .notes
                .push("It has only just started, or its memory does not answer.".into());
            return process;
        };
        let traces = self.with(watched, |sources, cx| {
            let all = listing.stacks.iter().map(RawStack::of);
            Vec::from_iter(all.map(|stack| unwind(sources, cx, stack)))
        });
        let (mut descriptors, mut described) = (Descriptors::of(pid), vec![None; traces.len()]);
        for Listed {
            spot,
            outer,
            away_ns,
            stack,
            descriptor,
        } in listing.tasks
        {
            let of_libuv = || (spot.place == libuv::PLACE).then(libuv::ThreadPool::trace);
            let trace = stack.map(|index| traces[index].clone()).or_else(of_libuv);
            let mut describe = || watched.census.sites.describe(trace.as_ref(), spot.sleep);
            let (state, sleep, class) = match stack {
                Some(index) => *described[index].get_or_insert_with(describe),
                None => describe(),
            };
            let totals = &watched.totals;
            // A goroutine's lock is known by where one of its waiters is.
            let is_its =
                |wait: &&Wait| sleep == Sleep::Lock && totals.blame.stack_of(wait) == trace;
            let by_stack = || {
                totals
                    .waits
                    .iter()
                    .take(64)
                    .find(is_its)
                    .map(|wait| wait.class)
            };
            let counted = spot.class.and_then(|class| totals.series(class));
            let awaited = counted
                .or_else(|| totals.series(class.or_else(by_stack)?))
                .cloned();
            process.tasks.push(Doing {
                task: Task {
                    name: outer.and_then(threads::name).unwrap_or_default(),
                    tid: spot.task,
                },
                state: match state {
                    State::Running | State::Rest | State::Io if spot.is_queued => State::Queued,
                    _ if counted.is_some() => State::Lock,
                    state => state,
                },
                sleep,
                awaited,
                away_ns,
                peer: descriptor.and_then(|descriptor| descriptors.describe(descriptor)),
                trace,
            });
        }
        process
    }
}
