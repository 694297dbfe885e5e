//! Finds cycles in who waits for whom.

use std::collections::{HashMap, HashSet};

use crate::model::clock::SECOND;
use crate::model::{Deadlock, Hold, LockId, Trace, Wait};

/// A thread that has waited this long has held the same locks throughout a reading of its record,
/// so a cycle of such threads is real, and not made of moments that never met.
pub const SETTLED_NS: u64 = 3 * SECOND / 2;

/// A deadlock, with the stacks of its threads.
pub type Cycle = (Deadlock, Vec<Option<Trace>>);

/// The search takes more than linear time, and a process can forge any number of holds.
const MAX_SEARCHED_HOLDS: usize = 1024;

/// Each cycle as the waits of its threads. Each waits for a lock that the next holds.
pub fn cycles(waits: &[Wait], holds: &[Hold]) -> Vec<Vec<Wait>> {
    // Only a thread that both waits and holds something that is awaited can be in one.
    let (waiting, awaited): (HashSet<u32>, HashSet<LockId>) =
        waits.iter().map(|wait| (wait.tid, wait.lock)).unzip();
    let holds: Vec<&Hold> = (holds.iter())
        .filter(|hold| waiting.contains(&hold.tid) && awaited.contains(&hold.lock))
        .take(MAX_SEARCHED_HOLDS)
        .collect();
    let holding: HashSet<u32> = holds.iter().map(|hold| hold.tid).collect();
    let settled: HashMap<u32, Wait> = waits
        .iter()
        .filter(|wait| wait.age_ns >= SETTLED_NS && holding.contains(&wait.tid))
        .map(|&wait| (wait.tid, wait))
        .collect();
    let mut holders: HashMap<LockId, Vec<u32>> = HashMap::new();
    for hold in holds.iter().filter(|hold| settled.contains_key(&hold.tid)) {
        holders.entry(hold.lock).or_default().push(hold.tid);
    }
    let mut starts: Vec<u32> = settled.keys().copied().collect();
    starts.sort_unstable();

    // Depth first, with a path of its own: a chain of waits can be as long as there are threads.
    let (mut visited, mut cycles) = (HashSet::new(), Vec::new());
    for start in starts {
        let mut path: Vec<(u32, usize)> =
            Vec::from_iter(visited.insert(start).then_some((start, 0)));
        while let Some((tid, tried)) = path.last_mut() {
            let Some(&next) = holders
                .get(&settled[tid].lock)
                .and_then(|holders| holders.get(*tried))
            else {
                path.pop();
                continue;
            };
            *tried += 1;
            if visited.insert(next) {
                path.push((next, 0));
            } else if let Some(first) = path.iter().position(|&(tid, _)| tid == next) {
                cycles.push(path[first..].iter().map(|(tid, _)| settled[tid]).collect());
                break;
            }
        }
    }
    cycles
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(waits: &[(u32, u64)], holds: &[(u32, u64)], age_ns: u64) -> Vec<Vec<u32>> {
        let class = crate::model::LockClass {
            source: Default::default(),
            key: 1,
        };
        let lock = |address| LockId::Private {
            image: Default::default(),
            address,
        };
        let wait = |&(tid, address)| Wait {
            tid,
            class,
            lock: lock(address),
            since: 0,
            age_ns,
            still_ns: age_ns,
            counted_ns: 0,
            is_lower_bound: false,
            behind: (0, 0),
        };
        let hold = |&(tid, address)| Hold {
            tid,
            class,
            lock: lock(address),
            age_ns,
        };
        cycles(
            &Vec::from_iter(waits.iter().map(wait)),
            &Vec::from_iter(holds.iter().map(hold)),
        )
        .into_iter()
        .map(|cycle| cycle.iter().map(|wait| wait.tid).collect())
        .collect()
    }

    #[test]
    fn only_the_threads_in_a_cycle_are_in_it() {
        // Thread 1 is merely stuck behind the others.
        assert_eq!(
            found(
                &[(1, 20), (2, 30), (3, 40), (4, 20)],
                &[(2, 20), (3, 30), (4, 40)],
                SETTLED_NS
            ),
            [[2, 3, 4]]
        );
        assert_eq!(found(&[(1, 10)], &[(1, 10)], SETTLED_NS), [[1]]);
    }

    #[test]
    fn a_cycle_is_found_through_any_of_several_readers() {
        assert_eq!(
            found(
                &[(1, 10), (2, 99), (3, 20)],
                &[(2, 10), (3, 10), (1, 20)],
                SETTLED_NS
            ),
            [[1, 3]]
        );
    }

    #[test]
    fn queues_and_young_waits_are_no_deadlock() {
        assert!(found(&[(1, 20), (2, 30)], &[(2, 20), (3, 30)], SETTLED_NS).is_empty());
        assert!(found(&[(1, 20), (2, 10)], &[(1, 10), (2, 20)], SETTLED_NS - 1).is_empty());
    }
}
