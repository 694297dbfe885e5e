//! The lists under loom, which tries the interleavings of a few threads one by one.

use std::iter;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use loom::sync::atomic::AtomicUsize;
use loom::thread;

use super::{CasList, CoarseList, DcasList, PerNodeList, RequestList};
use crate::ledger::{Fault, Ledger, Request};

#[derive(Clone, Copy)]
enum Step {
    Insert,
    Remove,
}
use Step::{Insert, Remove};

/// Runs each script on a thread of its own, on a list that starts with `backlog` requests.
/// Returns the faults that the audit found, over all interleavings.
fn explore<L>(backlog: usize, scripts: &'static [&'static [Step]]) -> Vec<Fault>
where
    L: RequestList + 'static,
{
    let faults = Arc::new(Mutex::new(Vec::new()));
    let found = faults.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.check(move || {
        let (list, mut books) = (Arc::new(L::default()), Ledger::default());
        (0..backlog).for_each(|_| list.insert(books.issue(0)));
        let spawn = |(issuer, script): (u16, &&'static [Step])| {
            let (list, script) = (list.clone(), *script);
            thread::spawn(move || play(&*list, issuer, script))
        };
        for thread in (1..).zip(scripts).map(spawn).collect::<Vec<_>>() {
            books.absorb(&thread.join().unwrap());
        }
        let verdict = Arc::into_inner(list).unwrap().audit(books);
        found.lock().unwrap().extend(verdict.err());
    });
    std::mem::take(&mut faults.lock().unwrap())
}

fn play(list: &impl RequestList, issuer: u16, script: &[Step]) -> Ledger {
    let mut ledger = Ledger::default();
    for step in script {
        match step {
            Insert => list.insert(ledger.issue(issuer)),
            Remove => ledger.settle(list.remove().expect("no script removes from an empty list")),
        }
    }
    ledger
}

fn holds<L: RequestList + 'static>() {
    assert_eq!(explore::<L>(0, &[&[Insert], &[Insert]]), []);
    assert_eq!(explore::<L>(1, &[&[Insert], &[Insert]]), []);
    assert_eq!(explore::<L>(1, &[&[Insert], &[Remove]]), []);
    assert_eq!(explore::<L>(2, &[&[Insert], &[Remove]]), []);
    assert_eq!(explore::<L>(2, &[&[Remove], &[Remove]]), []);
    assert_eq!(explore::<L>(0, &[&[Insert, Insert], &[Insert, Remove]]), []);
    assert_eq!(explore::<L>(0, &[&[Insert, Remove], &[Insert, Remove]]), []);
}

#[test]
fn coarse_list_loses_nothing() {
    holds::<CoarseList>();
}

#[test]
fn per_node_list_loses_nothing() {
    holds::<PerNodeList>();
}

#[test]
fn cas_list_loses_nothing() {
    holds::<CasList>();
}

#[test]
fn dcas_list_loses_nothing() {
    holds::<DcasList>();
}

#[test]
fn unsynchronised_insert_loses_a_request() {
    assert_eq!(explore::<Unsynchronised>(1, &[&[Insert, Insert]]), []);
    let faults = explore::<Unsynchronised>(1, &[&[Insert], &[Insert]]);
    assert!(faults.contains(&Fault::Lost(1)), "{faults:?}");
}

/// The textbook ring with nothing to make its steps one. Node 0 is the sentinel.
#[derive(Default)]
struct Unsynchronised {
    requests: Mutex<Vec<Request>>,
    older: [AtomicUsize; 4],
    newer: [AtomicUsize; 4],
}

impl Unsynchronised {
    fn request(&self, node: usize) -> Request {
        self.requests.lock().unwrap()[node - 1]
    }

    fn walk(&self, links: &[AtomicUsize]) -> impl Iterator<Item = Request> {
        iter::successors(Some(0), |&node| Some(links[node].load(SeqCst)))
            .skip(1)
            .take_while(|&node| node != 0)
            .map(|node| self.request(node))
    }
}

impl RequestList for Unsynchronised {
    fn insert(&self, request: Request) {
        let node = {
            let mut requests = self.requests.lock().unwrap();
            requests.push(request);
            requests.len()
        };
        let newest = self.older[0].load(SeqCst);
        self.older[node].store(newest, SeqCst);
        self.newer[newest].store(node, SeqCst);
        self.older[0].store(node, SeqCst);
    }

    fn remove(&self) -> Option<Request> {
        let oldest = Some(self.newer[0].load(SeqCst)).filter(|&node| node != 0)?;
        let next = self.newer[oldest].load(SeqCst);
        self.older[next].store(0, SeqCst);
        self.newer[0].store(next, SeqCst);
        Some(self.request(oldest))
    }

    fn newest_first(&mut self) -> impl Iterator<Item = Request> {
        self.walk(&self.older)
    }

    fn oldest_first(&mut self) -> impl Iterator<Item = Request> {
        self.walk(&self.newer)
    }
}
