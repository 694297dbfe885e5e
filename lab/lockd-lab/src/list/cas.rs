//! Lock-free, by compare-and-swap on one word: the optimistic queue of Ladan-Mozes and Shavit.
//!
//! One swap can set only one of the two links to a new node. The links to older nodes are
//! therefore the truth. The link to a newer node is a hint, written after the swap, and a remover
//! that finds it missing rebuilds it instead of waiting for the inserter.
//!
//! Every store of a node pointer is a release and every load an acquire, so whoever reaches a node
//! sees it, and all older nodes, initialised.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{iter, ptr};

use crossbeam_utils::CachePadded;

use super::RequestList;
use super::seam::{AtomicPtr, Pin};
use crate::ledger::Request;

struct Node {
    request: Request,
    /// Fixed once the node is in the list. Dangles once the node is the sentinel.
    older: *mut Node,
    /// Null, or the next newer node.
    newer: AtomicPtr<Node>,
}

impl Node {
    fn allocate(request: Request) -> *mut Self {
        Box::into_raw(Box::new(Self {
            request,
            older: ptr::null_mut(),
            newer: AtomicPtr::new(ptr::null_mut()),
        }))
    }
}

/// A lock-free list with epoch-based reclamation.
///
/// Nodes are retired oldest first, each when `sentinel` moves past it. So a pinned thread may use
/// any node that it loads from `newest` or `sentinel`, and every newer one.
pub struct CasList {
    newest: CachePadded<AtomicPtr<Node>>,
    /// The node removed last. It never passes `newest`.
    sentinel: CachePadded<AtomicPtr<Node>>,
}

impl Default for CasList {
    fn default() -> Self {
        let sentinel = Node::allocate(Request::default());
        Self {
            newest: AtomicPtr::new(sentinel).into(),
            sentinel: AtomicPtr::new(sentinel).into(),
        }
    }
}

impl CasList {
    /// The node after `sentinel`, if there is one.
    ///
    /// # Safety
    ///
    /// The caller loaded `sentinel` from `self.sentinel` under a pin that it still holds.
    unsafe fn after(&self, sentinel: *mut Node) -> Option<*mut Node> {
        // SAFETY: the pin protects the sentinel.
        let hint = unsafe { (*sentinel).newer.load(Acquire) };
        if !hint.is_null() {
            return Some(hint);
        }
        let (mut node, mut newer) = (self.newest.load(Acquire), None);
        while node != sentinel {
            // SAFETY: `newest` is at or after the sentinel, where the walk stops, so the pin
            // protects both nodes.
            unsafe {
                let older = (*node).older;
                (*older).newer.store(node, Release);
                (node, newer) = (older, Some(node));
            }
        }
        newer
    }
}

impl RequestList for CasList {
    fn insert(&self, request: Request) {
        let node = Node::allocate(request);
        let _pin = Pin::new();
        let mut older = self.newest.load(Acquire);
        loop {
            // SAFETY: the node is ours alone until the swap succeeds.
            unsafe { (*node).older = older };
            match self.newest.compare_exchange(older, node, AcqRel, Acquire) {
                Ok(_) => break,
                Err(current) => older = current,
            }
        }
        // SAFETY: `older` came from `newest` under the pin.
        unsafe { (*older).newer.store(node, Release) };
    }

    fn remove(&self) -> Option<Request> {
        let pin = Pin::new();
        loop {
            let sentinel = self.sentinel.load(Acquire);
            // SAFETY: loaded just now, under the pin.
            let oldest = unsafe { self.after(sentinel) }?;
            // A failure's value is not used, so it orders nothing.
            let swap = self
                .sentinel
                .compare_exchange(sentinel, oldest, AcqRel, Relaxed);
            if swap.is_ok() {
                // SAFETY: the swap made this thread the only one to retire the old sentinel, which
                // no later pin can reach. `oldest` is newer, so the pin protects it.
                unsafe {
                    pin.defer(move || drop(Box::from_raw(sentinel)));
                    return Some((*oldest).request);
                }
            }
        }
    }

    fn newest_first(&mut self) -> impl Iterator<Item = Request> {
        let sentinel = self.sentinel.load(Acquire);
        // SAFETY: nothing is removed while `self` is borrowed, and the walk ends at the sentinel.
        let live = move |node: *mut Node| (node != sentinel).then(|| unsafe { &*node });
        iter::successors(live(self.newest.load(Acquire)), move |n| live(n.older)).map(|n| n.request)
    }

    fn oldest_first(&mut self) -> impl Iterator<Item = Request> {
        // SAFETY: nothing is removed while `self` is borrowed, and a link is null or a newer node.
        let live = |link: &AtomicPtr<Node>| unsafe { link.load(Acquire).as_ref() };
        iter::successors(live(&self.sentinel), move |node| live(&node.newer))
            .skip(1)
            .map(|node| node.request)
    }
}

impl Drop for CasList {
    fn drop(&mut self) {
        super::empty(self);
        // SAFETY: the last sentinel was never retired, and no other thread has the list.
        drop(unsafe { Box::from_raw(self.sentinel.load(Acquire)) });
    }
}
