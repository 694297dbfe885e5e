//! Lock-free, by a two-address compare-and-swap: both links to a node change at one instant.
//!
//! The list is a ring through one sentinel, and is well formed at every moment. Every swap
//! names an `older` link first and a `newer` link second, which is the order that helping needs.

use std::{iter, ptr};

use super::RequestList;
use super::pair::{self, Change, Link};
use super::seam::Pin;
use crate::ledger::Request;

struct Node {
    request: Request,
    older: Link<Node>,
    newer: Link<Node>,
}

/// A lock-free list with epoch-based reclamation.
///
/// Nodes are retired oldest first, each after it has left the ring. So a pinned thread may use any
/// node that it loads from the sentinel, and every newer one.
pub struct DcasList {
    /// Its `older` link is the newest node, and its `newer` link the oldest.
    sentinel: *const Node,
}

// SAFETY: the list owns its nodes, and all that threads change in them is atomic.
unsafe impl Send for DcasList {}
// SAFETY: as for `Send`.
unsafe impl Sync for DcasList {}

impl Node {
    fn allocate(request: Request, older: *const Self, newer: *const Self) -> *mut Self {
        let (older, newer) = (Link::new(older), Link::new(newer));
        Box::into_raw(Box::new(Self {
            request,
            older,
            newer,
        }))
    }
}

impl Default for DcasList {
    fn default() -> Self {
        let sentinel = Node::allocate(Request::default(), ptr::null(), ptr::null());
        // SAFETY: allocated just now, and not yet shared.
        unsafe {
            (*sentinel).older = Link::new(sentinel);
            (*sentinel).newer = Link::new(sentinel);
        }
        Self { sentinel }
    }
}

fn change(link: &Link<Node>, old: *const Node, new: *const Node) -> Change<Node> {
    Change { link, old, new }
}

impl DcasList {
    fn sentinel(&self) -> &Node {
        // SAFETY: the sentinel lives as long as the list.
        unsafe { &*self.sentinel }
    }

    fn walk(&mut self, link: fn(&Node) -> &Link<Node>) -> impl Iterator<Item = Request> {
        let (pin, end) = (Pin::new(), self.sentinel);
        iter::successors(Some(self.sentinel()), move |node| {
            let next = link(node).load(&pin);
            // SAFETY: nothing leaves the ring while `self` is borrowed.
            (next != end).then(|| unsafe { &*next })
        })
        .skip(1)
        .map(|node| node.request)
    }
}

impl RequestList for DcasList {
    fn insert(&self, request: Request) {
        let (pin, end) = (Pin::new(), self.sentinel);
        let node = Node::allocate(request, end, end);
        loop {
            let newest = self.sentinel().older.load(&pin);
            // SAFETY: `node` is ours until the swap succeeds: a failed swap never makes it a
            // link's value. `newest` came from the sentinel under the pin.
            let inserted = unsafe {
                (*node).older = Link::new(newest);
                let forward = change(&self.sentinel().older, newest, node);
                let backward = change(&(*newest).newer, end, node);
                pair::swap_both([forward, backward], &pin)
            };
            if inserted {
                return;
            }
        }
    }

    fn remove(&self) -> Option<Request> {
        let (pin, end) = (Pin::new(), self.sentinel);
        loop {
            let oldest = self.sentinel().newer.load(&pin);
            if oldest == end {
                return None;
            }
            // SAFETY: `oldest` came from the sentinel under the pin, and `next` is newer or the
            // sentinel. Only the thread whose swap takes `oldest` out of the ring retires it.
            unsafe {
                let next = (*oldest).newer.load(&pin);
                let forward = change(&(*next).older, oldest, end);
                let backward = change(&self.sentinel().newer, oldest, next);
                if pair::swap_both([forward, backward], &pin) {
                    pair::retire(oldest, &pin);
                    return Some((*oldest).request);
                }
            }
        }
    }

    fn newest_first(&mut self) -> impl Iterator<Item = Request> {
        self.walk(|node| &node.older)
    }

    fn oldest_first(&mut self) -> impl Iterator<Item = Request> {
        self.walk(|node| &node.newer)
    }
}

impl Drop for DcasList {
    fn drop(&mut self) {
        super::empty(self);
        // SAFETY: the sentinel came from a box, and no swap is running.
        drop(unsafe { Box::from_raw(self.sentinel.cast_mut()) });
    }
}
