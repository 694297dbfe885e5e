//! The queue that the lock protects.

use std::hint::black_box;

use crate::ledger::{Ledger, Request};

const BACKLOG: usize = 64;

/// A full ring of requests: serving the oldest makes room for a new one.
///
/// Both operations read, work, and only then write or read again. So if a lock ever lets two
/// threads in, the damage shows, at whatever point of the work they overlap.
#[derive(Clone)]
pub(super) struct Ring {
    requests: [Request; BACKLOG],
    served: usize,
}

impl Ring {
    /// A ring of requests from `issuer`, booked in `ledger`.
    pub(super) fn new(ledger: &mut Ledger, issuer: u16) -> Self {
        let requests = [(); BACKLOG].map(|()| ledger.issue(issuer));
        Self {
            requests,
            served: 0,
        }
    }

    /// Does `work` on the oldest request, which it returns, and queues `new`.
    pub(super) fn serve(&mut self, new: Request, work: impl FnOnce()) -> Request {
        let served = self.served;
        let oldest = black_box(self.requests[served % BACKLOG]);
        work();
        self.requests[served % BACKLOG] = new;
        self.served = served + 1;
        oldest
    }

    /// Whether the ring stays the same during `work`.
    pub(super) fn is_still_during(&self, work: impl FnOnce()) -> bool {
        let served = black_box(self).served;
        work();
        black_box(self).served == served
    }

    pub(super) fn requests(&self) -> [Request; BACKLOG] {
        self.requests
    }
}
