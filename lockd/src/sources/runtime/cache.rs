//! What has been read from a process's memory, where an address can come to mean something else.

use std::collections::HashMap;
use std::hash::Hash;

use crate::model::clock::{self, SECOND};

const MOST: usize = 8192;
const FRESH_FOR_NS: u64 = 2 * SECOND;

pub struct Cache<K, V>(HashMap<K, (V, u64)>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash, V> Cache<K, V> {
    pub fn is_fresh(&self, key: &K) -> bool {
        (self.0.get(key)).is_some_and(|(_, at)| clock::now() - at < FRESH_FOR_NS)
    }

    /// However old. That is all there is once the process has gone.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key).map(|(value, _)| value)
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.0.len() >= MOST {
            self.0.clear();
        }
        self.0.insert(key, (value, clock::now()));
    }
}
