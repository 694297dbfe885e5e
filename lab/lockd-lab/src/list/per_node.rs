//! A lock per node: lock the end, try its neighbours, back off and retry.
//!
//! Inserters lock from the head and removers from the tail, which would deadlock where they meet.
//! So a thread waits only for its first lock, and gives up all it holds when a later one is taken.

use std::iter;
use std::sync::{Arc, Weak};

use super::RequestList;
use super::seam::{Backoff, Mutex};
use crate::ledger::Request;

struct Node {
    /// `None` in the two sentinels.
    request: Option<Request>,
    links: Mutex<Links>,
}

/// Changing a link takes the locks of the nodes at both of its ends.
#[derive(Default)]
struct Links {
    older: Option<Arc<Node>>,
    newer: Weak<Node>,
}

impl Node {
    fn new(name: &'static str, request: Option<Request>) -> Arc<Self> {
        let links = Mutex::named(name, Links::default());
        Arc::new(Self { request, links })
    }
}

/// A list whose two ends work in parallel. Its locks are named `head`, `node` and `tail`.
pub struct PerNodeList {
    head: Arc<Node>,
    tail: Arc<Node>,
}

impl Default for PerNodeList {
    fn default() -> Self {
        let (head, tail) = (Node::new("head", None), Node::new("tail", None));
        head.links.lock().older = Some(tail.clone());
        tail.links.lock().newer = Arc::downgrade(&head);
        Self { head, tail }
    }
}

impl PerNodeList {
    /// `None` if a neighbour's lock was taken.
    fn try_insert(&self, node: &Arc<Node>) -> Option<()> {
        let mut head = self.head.links.lock();
        let first = head.older.clone().expect("the head has a neighbour");
        let mut first_links = first.links.try_lock()?;
        // No other thread can reach the new node yet, so this does not wait.
        *node.links.lock() = Links {
            older: head.older.replace(node.clone()),
            newer: Arc::downgrade(&self.head),
        };
        first_links.newer = Arc::downgrade(node);
        Some(())
    }

    /// `None` if a neighbour's lock was taken, `Some(None)` if the list is empty.
    fn try_remove(&self) -> Option<Option<Request>> {
        let mut tail = self.tail.links.lock();
        let last = tail.newer.upgrade().expect("the tail has a neighbour");
        let Some(request) = last.request else {
            return Some(None);
        };
        let mut last_links = last.links.try_lock()?;
        let before = last_links.newer.upgrade().expect("a node has a neighbour");
        let mut before_links = before.links.try_lock()?;
        before_links.older = last_links.older.take();
        tail.newer = Arc::downgrade(&before);
        Some(Some(request))
    }
}

fn retry<T>(attempt: impl Fn() -> Option<T>) -> T {
    let backoff = Backoff::new();
    loop {
        match attempt() {
            Some(done) => return done,
            None => backoff.snooze(),
        }
    }
}

fn walk(end: &Arc<Node>, step: fn(&Links) -> Option<Arc<Node>>) -> impl Iterator<Item = Request> {
    iter::successors(Some(end.clone()), move |node| step(&node.links.lock()))
        .skip(1)
        .map_while(|node| node.request)
}

impl RequestList for PerNodeList {
    fn insert(&self, request: Request) {
        let node = Node::new("node", Some(request));
        retry(|| self.try_insert(&node));
    }

    fn remove(&self) -> Option<Request> {
        retry(|| self.try_remove())
    }

    fn newest_first(&mut self) -> impl Iterator<Item = Request> {
        walk(&self.head, |links| links.older.clone())
    }

    fn oldest_first(&mut self) -> impl Iterator<Item = Request> {
        walk(&self.tail, |links| links.newer.upgrade())
    }
}

impl Drop for PerNodeList {
    /// Dropping the chain of `Arc`s from the head would recurse once per node.
    fn drop(&mut self) {
        super::empty(self);
    }
}
