//! Finds cycles in who waits for whom.

use std::collections::{HashMap, HashSet};

use crate::clock::SECOND;

/// A thread that has waited this long has held the same locks throughout a reading of its record,
/// so a cycle of such threads is real, and not made of moments that never met.
pub const SETTLED_NS: u64 = 3 * SECOND / 2;

/// A thread's wait for a lock, or its hold on one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tie {
    pub tid: u32,
    /// The class or futex.
    pub lock: u64,
    /// Which lock of that class.
    pub address: u64,
    /// When it began, at the latest.
    pub since: u64,
    /// For how long it has lasted, at least.
    pub age_ns: u64,
    /// For how much of a wait the lock is known not to have changed hands.
    pub still_ns: u64,
}

/// Each cycle as the waits of its threads. Each waits for a lock that the next holds.
pub fn cycles(waits: &[Tie], holds: &[Tie]) -> Vec<Vec<Tie>> {
    let settled: HashMap<u32, Tie> = waits
        .iter()
        .filter(|wait| wait.age_ns >= SETTLED_NS)
        .map(|&wait| (wait.tid, wait))
        .collect();
    let mut holders: HashMap<u64, Vec<u32>> = HashMap::new();
    for hold in holds.iter().filter(|hold| settled.contains_key(&hold.tid)) {
        holders.entry(hold.address).or_default().push(hold.tid);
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
                .get(&settled[tid].address)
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
        let ties = |pairs: &[(u32, u64)]| {
            pairs
                .iter()
                .map(|&(tid, address)| Tie {
                    tid,
                    lock: 1,
                    address,
                    since: 0,
                    age_ns,
                    still_ns: age_ns,
                })
                .collect::<Vec<_>>()
        };
        cycles(&ties(waits), &ties(holds))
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
