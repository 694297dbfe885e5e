//! Which semaphores of a process are locks, and which trees of its table a look should read to find more.
//!
//! A program can have a `WaitGroup` for each of its connections, and a look can afford only a few hundred reads.

use foldhash::HashMap;

use super::parked::{ROOTS, Tree, tree_of};
use crate::model::clock::SECOND;

/// A semaphore that has had no waiter for so long may have become another.
const REMEMBERED_NS: u64 = SECOND;
/// What is left of a change after each look, so that a small new one comes before a large old one.
const FADING: f64 = 7.0 / 8.0;

#[derive(Clone, Copy)]
struct Semaphore {
    is_lock: bool,
    /// The [identity](super::parked::Node::identity) of its first waiter, and when that was seen.
    first: u64,
    seen_at: u64,
}

#[derive(Clone, Default)]
struct Known {
    /// At the last look.
    waiters: u64,
    /// How much that has changed lately. `None` once every semaphore of the tree has been told apart since.
    change: Option<f64>,
    has_lock: bool,
    semaphores: HashMap<u64, Semaphore>,
}

#[derive(Clone)]
pub struct Catalogue(Vec<Known>);

impl Default for Catalogue {
    fn default() -> Self {
        Self(vec![Known::default(); ROOTS])
    }
}

impl Catalogue {
    /// Begins a look, at the `trees` that have waiters. Puts those first that have a lock, and then those that have changed.
    pub fn rank(&mut self, trees: &mut [Tree], now: u64) {
        let mut waiters = [0; ROOTS];
        trees
            .iter()
            .for_each(|tree| waiters[tree.index] = tree.waiters);
        for (index, waiters) in waiters.into_iter().enumerate() {
            let known = &mut self.0[index];
            let change = std::mem::replace(&mut known.waiters, waiters).abs_diff(waiters);
            if change != 0 || known.change.is_some() {
                known.change = Some(known.change.unwrap_or(0.0) * FADING + change as f64);
            }
            if waiters == 0 {
                self.finish(index, true, now);
            }
        }
        fastrand::shuffle(trees);
        let worth = |tree: &Tree| {
            let known = &self.0[tree.index];
            // The bits of a positive number are in its order.
            (known.has_lock, known.change.map(f64::to_bits))
        };
        trees.sort_by_key(|tree| std::cmp::Reverse(worth(tree)));
    }

    pub fn has_lock(&self, tree: usize) -> bool {
        self.0[tree].has_lock
    }

    /// Whether a look that passes the tree by may miss a lock's waiters.
    pub fn matters(&self, tree: usize) -> bool {
        self.has_lock(tree) || self.0[tree].change.is_some()
    }

    pub fn is_complete(&self) -> bool {
        self.0.iter().all(|known| known.change.is_none())
    }

    /// Whether a semaphore is a lock, if that is known.
    pub fn recall(&self, semaphore: u64, first: u64, now: u64) -> Option<bool> {
        let known = self.0[tree_of(semaphore)].semaphores.get(&semaphore)?;
        (known.seen_at + REMEMBERED_NS > now || known.first == first).then_some(known.is_lock)
    }

    pub fn note(&mut self, semaphore: u64, first: u64, is_lock: bool, now: u64) {
        let known = Semaphore {
            is_lock,
            first,
            seen_at: now,
        };
        self.0[tree_of(semaphore)]
            .semaphores
            .insert(semaphore, known);
    }

    /// A tree has been read. `is_told` if each of its semaphores has been [noted](Self::note).
    pub fn finish(&mut self, tree: usize, is_told: bool, now: u64) {
        let known = &mut self.0[tree];
        (known.semaphores).retain(|_, semaphore| semaphore.seen_at + REMEMBERED_NS > now);
        known.semaphores.shrink_to(2 * known.semaphores.len());
        known.has_lock = known.semaphores.values().any(|semaphore| semaphore.is_lock);
        known.change = (!is_told).then(|| known.change.unwrap_or(1.0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOCKS_TREE: usize = 7;

    /// A table with 200 waiters in each tree, and `more` in the lock's. Returns the tree that is read first.
    fn look(catalogue: &mut Catalogue, more: u64, now: u64) -> usize {
        let tree = |index| Tree {
            index,
            top: 1,
            waiters: 200 + more * u64::from(index == LOCKS_TREE),
        };
        let mut trees = Vec::from_iter((0..ROOTS).map(tree));
        catalogue.rank(&mut trees, now);
        trees[0].index
    }

    #[test]
    fn a_steady_queue_whose_first_waiter_got_away_is_read_again() {
        let mut catalogue = Catalogue::default();
        assert_eq!(look(&mut catalogue, 63, 0), LOCKS_TREE);
        catalogue.finish(LOCKS_TREE, false, 0);
        assert_eq!(look(&mut catalogue, 63, 0), LOCKS_TREE);
    }

    #[test]
    fn one_new_waiter_comes_before_thousands_of_old_ones_that_are_still_untold() {
        let mut catalogue = Catalogue::default();
        (0..60).for_each(|_| _ = look(&mut catalogue, 0, 0));
        assert_eq!(look(&mut catalogue, 1, 0), LOCKS_TREE);
        assert!(!catalogue.is_complete() && catalogue.matters(0));
    }

    #[test]
    fn a_waiter_is_told_apart_once_however_long_it_stays() {
        let (mut catalogue, semaphore, hour) =
            (Catalogue::default(), 8 * LOCKS_TREE as u64, 3600 * SECOND);
        look(&mut catalogue, 0, 0);
        catalogue.note(semaphore, 5, false, 0);
        (0..ROOTS).for_each(|tree| catalogue.finish(tree, true, 0));
        look(&mut catalogue, 0, hour);
        assert!(catalogue.is_complete());
        assert_eq!(catalogue.recall(semaphore, 5, hour), Some(false));
        assert_eq!(catalogue.recall(semaphore, 6, hour), None);
    }
}
