//! One lock around the whole list.

use std::collections::LinkedList;

use super::RequestList;
use super::seam::Mutex;
use crate::ledger::Request;

/// A plain doubly linked list under one lock, named `list`.
pub struct CoarseList(Mutex<LinkedList<Request>>);

impl Default for CoarseList {
    fn default() -> Self {
        Self(Mutex::named("list", LinkedList::new()))
    }
}

impl RequestList for CoarseList {
    fn insert(&self, request: Request) {
        // Allocate before taking the lock, as the other lists do.
        let mut node = LinkedList::from([request]);
        self.0.lock().append(&mut node);
    }

    fn remove(&self) -> Option<Request> {
        self.0.lock().pop_front()
    }

    fn newest_first(&mut self) -> impl Iterator<Item = Request> {
        self.0.get_mut().iter().rev().copied()
    }

    fn oldest_first(&mut self) -> impl Iterator<Item = Request> {
        self.0.get_mut().iter().copied()
    }
}
