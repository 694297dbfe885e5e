//! Copies the stacks of some of the waiters that a look has found, and of their holders.

use std::cmp::Reverse;

use foldhash::HashSet;
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::survey::{Activity, Sighting};

use super::{Allowance, Look, Part, Purpose, Seen, Subject, Taken};
use crate::bpf::Tasks;
use crate::model::clock::SECOND;
use crate::process::memory::Memory;
use crate::sources::survey::explain::{Awaited, Queue};

/// How often a stack is taken of one lock's waiters.
const STACKS_EVERY_NS: u64 = SECOND / 4;
/// A class that has not been seen for so long needs a stack again. The ledger keeps it for longer.
const REMEMBERED_NS: u64 = 30 * SECOND;

impl Subject {
    /// Adds stacks and holders to the last look. They can wait until every process has had its own.
    pub fn add_stacks(
        &mut self,
        look: &mut Look,
        tasks: &Tasks,
        purpose: Purpose,
        allowance: &mut Allowance,
    ) {
        let mut waits = look.waits.clone();
        if purpose == Purpose::Survey || waits.len() > allowance.of_locks {
            // One for each class: first those that have no stack, and of their waiters the one that is least likely to run.
            waits.sort_unstable_by_key(|seen| {
                (seen.awaited.class, Reverse(seen.asleep_ns), seen.switches)
            });
            waits.dedup_by_key(|seen| seen.awaited.class);
            waits.sort_by_cached_key(|seen| {
                self.classes
                    .get(&seen.awaited.class)
                    .map_or((false, 0), |class| (class.stacks != 0, class.tried_at))
            });
        }
        let mut asked = HashSet::default();
        for seen in waits {
            let Awaited {
                class: id, is_lock, ..
            } = seen.awaited;
            let class = self.classes.entry(id).or_default();
            let is_known = std::mem::replace(&mut class.seen_at, look.at) != 0;
            let is_unnamed = class.stacks == 0;
            let is_wanted = match purpose {
                Purpose::Takeover => is_lock || class.stacks < NAMING_SAMPLES,
                Purpose::Survey if is_lock => {
                    is_unnamed || class.tried_at + STACKS_EVERY_NS < look.at
                }
                // A futex that is used only once is not worth it.
                Purpose::Survey => is_unnamed && is_known,
            };
            let left = if is_lock {
                &mut allowance.of_locks
            } else {
                &mut allowance.of_others
            };
            if is_wanted && *left > 0 {
                (*left, class.tried_at) = (*left - 1, look.at);
                if let Some(taken) = self.stack_of_waiter(&seen, tasks) {
                    self.classes.entry(id).or_default().stacks += 1;
                    look.stacks.push(taken);
                }
            }
            if is_lock && (is_unnamed || seen.asleep_ns > look.slot_ns) && asked.insert(id) {
                self.add_holder(&seen, look, tasks, &mut allowance.of_locks);
            }
        }
        let unsettled = self.unsettled(purpose).take(allowance.of_locks);
        for thread in Vec::from_iter(unsettled.copied()) {
            allowance.of_locks -= 1;
            look.stacks
                .extend(self.stack(Part::Unknown, &thread, tasks));
        }
        self.classes
            .retain(|_, class| class.seen_at + REMEMBERED_NS > look.at);
    }

    /// The sleepers of which a source needs the stack.
    fn unsettled(&self, purpose: Purpose) -> impl Iterator<Item = &Sighting> {
        let threads = self
            .threads
            .values()
            .filter(|known| known.awaited.is_none())
            .map(|known| &known.sighting);
        threads.filter(move |thread| {
            thread.activity() == Activity::Asleep
                && (thread.off_since == 0 || purpose == Purpose::Takeover)
        })
    }

    pub fn has_unsettled(&self) -> bool {
        self.unsettled(Purpose::Survey).next().is_some()
    }

    fn stack_of_waiter(&mut self, seen: &Seen, tasks: &Tasks) -> Option<Taken> {
        let class = seen.awaited.class;
        if seen.tid != 0 {
            let thread = self.threads.get(&seen.tid)?.sighting;
            return self.stack(Part::Waiter(class), &thread, tasks);
        }
        let memory = Memory::of_thread(self.threads.values().next()?.sighting.outer);
        let queue = Queue {
            class,
            waiters: seen.waiters,
            first: self.classes.get(&class)?.first,
        };
        let frames = self
            .explainers
            .of(class.source)?
            .first_of(&queue, &memory)?;
        Taken::of_task(Part::Waiter(class), frames)
    }

    fn add_holder(
        &mut self,
        seen: &Seen,
        look: &mut Look,
        tasks: &Tasks,
        allowance: &mut usize,
    ) -> Option<()> {
        let (class, waiter) = (seen.awaited.class, self.threads.get(&seen.tid)?.sighting);
        let memory = Memory::of_thread(waiter.outer);
        let tid = self
            .explainers
            .of(class.source)?
            .holder(&waiter, class.key, &memory)?;
        // One that has run since the last look counts as running: the survey itself takes a CPU from some thread.
        let holder = self.threads.get(&tid);
        let away = holder.filter(|holder| {
            holder.asleep_ns > look.slot_ns || holder.sighting.activity() != Activity::Runnable
        });
        let activity = away.map_or(Activity::Running, |holder| holder.sighting.activity());
        look.holders.push((class, holder.map(|_| activity)));
        let holder = away.filter(|_| seen.asleep_ns > look.slot_ns)?.sighting;
        *allowance = allowance.checked_sub(1)?;
        look.stacks
            .push(self.stack(Part::Holder(class), &holder, tasks)?);
        Some(())
    }

    /// `None` if the thread has run since it was sighted.
    pub fn stack(&mut self, part: Part, thread: &Sighting, tasks: &Tasks) -> Option<Taken> {
        let memory = Memory::of_thread(thread.outer);
        (thread.activity() != Activity::Running).then_some(())?;
        let frames = self.ask(|one| one.frames(thread, &memory));
        let bytes = memory.stack(thread.registers[1]);
        tasks
            .of_thread(thread.outer)
            .filter(|now| now.is_as(thread))?;
        Some(Taken {
            part,
            thread: *thread,
            bytes,
            frames: frames.unwrap_or_default(),
        })
    }
}
