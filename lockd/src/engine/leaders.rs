//! Finds the [leader](crate::model::leader) of a pool that has had no work for a while. No release has shown
//! it, and its lock would pass for a stuck one.

use std::collections::{HashMap, HashSet};

use lockd_common::process::Image;
use lockd_common::survey::Sighting;
use lockd_common::thread::ThreadKey;

use super::driver::Driver;
use super::watched::Watched;
use crate::model::clock;
use crate::model::{Labels, LockId, Trace, leader};
use crate::process::procfs;

/// How many threads are looked at in one reading.
const MOST_THREADS: usize = 256;

/// The waiters of one series.
struct Queue {
    labels: Labels,
    /// Where the first is.
    trace: Trace,
    waiting_ns: u64,
    /// The image of the first, and whether its lock is that image's alone.
    image: Image,
    is_private: bool,
}

/// Call it right after a reading.
pub fn find(driver: &mut Driver, images: &mut HashMap<Image, Watched>) {
    let mut allowance = MOST_THREADS;
    for queue in queues(driver, images) {
        if has_leader(driver, images, &queue, &mut allowance) == Some(true) {
            driver.totals.note_leader(&queue.labels, queue.waiting_ns);
        }
    }
}

/// The holder may be unknown, so one thread alone must be where it could be. `None` if a thread runs, or is
/// beyond the `allowance`, since that one may be the holder.
fn has_leader(
    driver: &mut Driver,
    images: &mut HashMap<Image, Watched>,
    queue: &Queue,
    allowance: &mut usize,
) -> Option<bool> {
    // A server that forks for each client waits for the next in the function from which its children go on.
    let parent = procfs::parent(queue.image.pid as u32);
    let may_hold = |watched: &&mut Watched| match queue.is_private {
        true => watched.target.image == queue.image,
        false => watched.target.service == queue.labels.service && Some(watched.pid()) != parent,
    };
    // Of each thread that is on the waiters' path: how far out it has left that, and whether it leads.
    let mut forks = Vec::new();
    for watched in images.values_mut().filter(may_hold) {
        let candidates = candidates(driver, watched, queue);
        *allowance = allowance.checked_sub(candidates.len())?;
        for (Sighting { tid, .. }, trace) in candidates
            .clone()
            .into_iter()
            .zip(driver.stacks_of(watched, candidates))
        {
            let trace = trace?;
            let pid = watched.pid();
            let known = || driver.bpf.maps.threads.get(ThreadKey { pid, tid });
            let has_signalled = || known().is_some_and(|known| known.has_signalled != 0);
            let fork = leader::fork(&trace, &queue.trace);
            forks.extend(
                fork.map(|fork| (fork.waiter_depth, fork.waits_for_work() && !has_signalled())),
            );
        }
    }
    forks.sort_unstable();
    let (&(depth, leads), others) = forks.split_first()?;
    let wrappers = queue.trace[..depth]
        .iter()
        .filter(|frame| !frame.is_runtime());
    Some(leads && wrappers.count() <= 1 && others.iter().all(|&(other, _)| other > depth))
}

fn queues(driver: &mut Driver, images: &HashMap<Image, Watched>) -> Vec<Queue> {
    let (mut queues, mut skipped) = (HashMap::<&Labels, Queue>::new(), HashSet::new());
    for watched in images.values() {
        let totals = &watched.totals;
        for wait in totals.waits.iter().filter(|wait| wait.is_still()) {
            let Some(labels) = totals
                .series(wait.class)
                .filter(|labels| !skipped.contains(labels))
            else {
                continue;
            };
            if let Some(queue) = queues.get_mut(labels) {
                queue.waiting_ns = queue.waiting_ns.saturating_add(wait.age_ns);
            } else if let Some(trace) = totals.blame.stack_of(wait) {
                if !driver
                    .totals
                    .wants_leader(labels, wait.still_ns, clock::now())
                {
                    skipped.insert(labels);
                    continue;
                }
                let is_private = matches!(wait.lock, LockId::Private { .. });
                let queue = Queue {
                    labels: labels.clone(),
                    trace,
                    waiting_ns: wait.age_ns,
                    image: watched.target.image,
                    is_private,
                };
                queues.insert(labels, queue);
            }
        }
    }
    queues.into_values().collect()
}

/// The image's threads that may hold the lock.
fn candidates(driver: &Driver, watched: &Watched, queue: &Queue) -> Vec<Sighting> {
    let totals = &watched.totals;
    let is_its = |class| totals.series(class) == Some(&queue.labels);
    let waiters = totals.waits.iter().filter(|wait| is_its(wait.class));
    let waiters: HashSet<u32> = waiters.map(|wait| wait.tid).collect();
    let holders = totals.holds.iter().filter(|hold| is_its(hold.class));
    let holders: HashSet<u32> = holders.map(|hold| hold.tid).collect();
    let is_known = queue.is_private && !holders.is_empty();
    let all = driver.bpf.tasks.of_process(watched.pid()).into_iter();
    all.filter(|Sighting { tid, .. }| {
        !waiters.contains(tid) && (!is_known || holders.contains(tid))
    })
    .collect()
}
