//! Passes each census of an image to its [sites](crate::sites), and what those find to the totals.

use std::collections::HashMap;

use super::Driver;
use super::stacks::unwind;
use crate::engine::surveyor::Counted;
use crate::engine::watched::Watched;
use crate::model::census::Concern;
use crate::model::clock::{self, SECOND};
use crate::model::{Fact, LockId, Task, Unseen, Wait};
use crate::process::threads;
use crate::sites::{self, Sites};
use crate::sources::RawStack;
use crate::sources::survey::census::{Wishes, libuv};
use crate::totals::StuckHolder;

/// Suspects are found for no more locks than this.
const MOST_LOCKS: usize = 16;
/// The pause between two requests for a window doubles, from the first of these to the second.
const ASKS_APART_NS: (u64, u64) = (2 * SECOND, 300 * SECOND);
/// A folder in which each process's observations are saved as it ends, to make tests of.
const OBSERVATIONS: &str = "LOCKD_OBSERVATIONS";

static BLOCKED: Unseen = Unseen {
    locks: std::borrow::Cow::Borrowed(
        "what a thread waits for that has been blocked in the kernel for seconds",
    ),
    advice: "Look for a disk or a file system that does not answer. `lockd threads` shows where the thread is.",
    is_runtime: false,
};

static LIBUV: Unseen = Unseen {
    locks: std::borrow::Cow::Borrowed("the work that queues for libuv's thread pool"),
    advice: "Install libuv's debug symbols, or set DEBUGINFOD_URLS.",
    is_runtime: false,
};

/// What the engine keeps of one image's census.
#[derive(Default)]
pub struct Census {
    pub sites: Sites,
    /// The last census stands until then, however late the engine hears of the end.
    pub ended_at: Option<u64>,
    /// Those that the survey reads. `None` until the first census.
    wishes: Option<Wishes>,
    needs_wakers: bool,
    /// When a window may next be asked for, and the pause before that.
    ask_at: u64,
    pause_ns: u64,
    /// The generation of its address space in which libuv was looked for.
    searched: u64,
}

impl Census {
    /// Whether the trace should tell who wakes some site's tasks.
    pub fn wants_window(&mut self, now: u64) -> bool {
        let is_due = self.needs_wakers && now >= self.ask_at;
        if is_due {
            self.pause_ns = (2 * self.pause_ns).clamp(ASKS_APART_NS.0, ASKS_APART_NS.1);
            self.ask_at = now + self.pause_ns;
        }
        is_due
    }
}

impl Driver {
    pub fn counted(&mut self, watched: &mut Watched, counted: Counted) {
        let Counted {
            count,
            samples,
            wishes,
            ..
        } = counted;
        // The machine code of a runtime that is not understood says nothing of its program.
        let target = &watched.target;
        let is_opaque =
            target.runtime.is_none() && target.unseen.iter().any(|unseen| unseen.is_runtime);
        let samples = self.with(watched, |sources, cx| {
            let name = |sample: crate::sources::survey::census::Sample| sites::Sample {
                sleeper: sample.sleeper,
                place: sample.place,
                sleep: sample.sleep,
                object: sample.object,
                trace: (sample.taken.as_ref()).map_or_else(libuv::ThreadPool::trace, |taken| {
                    unwind(sources, cx, RawStack::of(taken))
                }),
            };
            Vec::from_iter(samples.into_iter().filter(|_| !is_opaque).map(name))
        });
        let (census, totals, has_samples) =
            (&mut watched.census, &watched.totals, !samples.is_empty());
        census.sites.follow(&self.rules);
        (census.sites).add(&count, samples, |class| totals.series(class).is_some());
        if has_samples || count.starts_over {
            wishes.get().mixed = census.sites.mixed().collect();
        }
        census.wishes = Some(wishes);
        look_for_libuv(watched);
        self.follow_up(watched);
    }

    pub(super) fn read_census(&mut self, watched: &mut Watched, is_last: bool) {
        let (census, totals) = (&mut watched.census, &mut watched.totals);
        let unexplained = std::mem::take(&mut totals.unexplained);
        let Some(wishes) = &census.wishes else {
            return;
        };
        let locks = totals.locks();
        let reading = sites::Reading {
            image: watched.target.image,
            now: census.ended_at.unwrap_or_else(clock::now),
            rules: &self.rules,
            is_last,
            is_thorough: self.single_run,
            is_lock: &|class| locks.contains(&class),
        };
        let outlook =
            (census.sites).read(&reading, &mut |fact| _ = totals.add(fact, &mut self.totals));
        for (class, clues) in unexplained {
            if census.sites.explains(&clues) {
                totals.add(Fact::Explained(class), &mut self.totals);
            }
        }
        let mut wanted = wishes.get();
        wanted.concern = match outlook.concern {
            Concern::None if totals.waits.iter().any(Wait::is_still) => Concern::Suspect,
            concern => concern,
        };
        wanted.starts_over |= outlook.is_full;
        drop(wanted);
        census.needs_wakers = outlook.needs_wakers;
        if outlook.is_blocked {
            watched.target.unseen.insert(BLOCKED.clone());
        } else {
            watched.target.unseen.remove(&BLOCKED);
        }
        if let Some(folder) = is_last.then(|| std::env::var_os(OBSERVATIONS)).flatten()
            && let Some(text) = census.sites.observations()
        {
            let name = format!(
                "{}-{}.json",
                watched.target.executable, watched.target.image.pid
            );
            if let Err(error) = std::fs::write(std::path::Path::new(&folder).join(name), text) {
                self.problems.report(format!(
                    "cannot write to the folder in {OBSERVATIONS}: {error}"
                ));
            }
        }
    }
}

fn look_for_libuv(watched: &mut Watched) {
    let (census, target) = (&mut watched.census, &mut watched.target);
    let generation = target.space.generation();
    if std::mem::replace(&mut census.searched, generation) == generation {
        return;
    }
    match (libuv::ThreadPool::find(&target.space), &census.wishes) {
        (Some(Some(pool)), Some(wishes)) => wishes.get().libuv = Some(pool),
        // Few other programs give its pool any work.
        (Some(None), _) if target.executable.starts_with("node") => {
            _ = target.unseen.insert(LIBUV.clone())
        }
        _ => {}
    }
}

/// For the locks that stand still, and do not name their holders.
pub(super) fn find_suspects(watched: &mut Watched) {
    let totals = &mut watched.totals;
    let mut locks: HashMap<LockId, Vec<&Wait>> = HashMap::new();
    let is_unheld = |wait: &&Wait| !totals.holds.iter().any(|hold| hold.lock == wait.lock);
    for wait in totals
        .waits
        .iter()
        .filter(|wait| wait.is_still())
        .filter(is_unheld)
    {
        if matches!(wait.lock, LockId::Private { .. }) {
            locks.entry(wait.lock).or_default().push(wait);
        }
    }
    let mut names = None;
    let mut suspects = HashMap::new();
    for (lock, waits) in locks.into_iter().take(MOST_LOCKS) {
        let Some(trace) = waits.iter().find_map(|wait| totals.blame.stack_of(wait)) else {
            continue;
        };
        let waiters = Vec::from_iter(waits.iter().map(|wait| wait.tid));
        let since = waits.iter().map(|wait| wait.since).min().unwrap_or(0);
        let found = watched
            .census
            .sites
            .suspects(&trace, &waiters, since)
            .into_iter();
        let describe = |(tid, trace)| {
            let names = names.get_or_insert_with(|| threads::all(watched.target.image.pid as u32));
            let known = names
                .iter()
                .map(|(_, task)| task)
                .find(|task| task.tid == tid);
            StuckHolder {
                thread: known.cloned().unwrap_or(Task {
                    name: String::new(),
                    tid,
                }),
                trace: Some(trace),
            }
        };
        suspects.insert(lock, found.map(describe).collect());
    }
    totals.suspects = suspects;
}
