//! Proof, in constant memory, that every request that entered a queue left it exactly once.

use std::cmp::Ordering;

/// A unit of work, unique within a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request(u64);

impl Request {
    /// The request that `issuer` makes after `serial` earlier ones.
    pub fn new(issuer: u16, serial: u64) -> Self {
        Self(serial << u16::BITS | u64::from(issuer))
    }

    /// A bijection that scatters neighbouring requests, so that errors do not cancel in a sum.
    fn scattered(self) -> u64 {
        let round = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        round(round(round(self.0)))
    }
}

/// How a queue broke its promise.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// Fewer requests left than entered.
    #[error("{0} requests were lost")]
    Lost(u64),
    /// More requests left than entered.
    #[error("{0} requests were doubled")]
    Doubled(u64),
    /// As many left as entered, but not the same ones.
    #[error("some requests were lost, and as many doubled")]
    Replaced,
    /// A list reads differently from its two ends.
    #[error("the forward and backward links disagree")]
    Links,
    /// A writer got in beside a reader.
    #[error("the queue changed under {0} readers")]
    TornReads(u64),
}

/// The count and a checksum of the requests that entered, and of those that left.
///
/// Each thread keeps its own. A wrong count, or one request in place of another, is always
/// caught; several replacements escape only if their 64-bit checksums happen to cancel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ledger {
    entered: u64,
    left: u64,
    checksum: u64,
}

impl Ledger {
    /// Makes the next request of `issuer`, which no other ledger may use, and books it as entered.
    pub fn issue(&mut self, issuer: u16) -> Request {
        let request = Request::new(issuer, self.entered);
        self.entered += 1;
        self.checksum = self.checksum.wrapping_add(request.scattered());
        request
    }

    /// Books `request`, whoever issued it, as having left.
    pub fn settle(&mut self, request: Request) {
        self.left += 1;
        self.checksum = self.checksum.wrapping_sub(request.scattered());
    }

    /// Takes over the entries of another thread's ledger.
    pub fn absorb(&mut self, other: &Self) {
        self.entered += other.entered;
        self.left += other.left;
        self.checksum = self.checksum.wrapping_add(other.checksum);
    }

    /// How many requests should still be queued.
    pub fn outstanding(&self) -> u64 {
        self.entered.saturating_sub(self.left)
    }

    /// Checks the books, given the requests that are still queued.
    pub fn audit(mut self, queued: impl IntoIterator<Item = Request>) -> Result<(), Fault> {
        queued.into_iter().for_each(|request| self.settle(request));
        match self.left.cmp(&self.entered) {
            Ordering::Less => Err(Fault::Lost(self.entered - self.left)),
            Ordering::Greater => Err(Fault::Doubled(self.left - self.entered)),
            Ordering::Equal if self.checksum != 0 => Err(Fault::Replaced),
            Ordering::Equal => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn audit_names_each_fault() {
        let (mut ledger, mut other) = (Ledger::default(), Ledger::default());
        let [a, b, c] = [(); 3].map(|()| ledger.issue(0));
        other.settle(ledger.issue(0));
        let d = other.issue(1);
        ledger.absorb(&other);

        for (queued, verdict) in [
            (vec![d, c, a, b], Ok(())),
            (vec![a, d], Err(Fault::Lost(2))),
            (vec![a, b, c, d, d], Err(Fault::Doubled(1))),
            (vec![a, b, c, c], Err(Fault::Replaced)),
            // A plain sum of the numbers would miss this one.
            (vec![b, b, b, d], Err(Fault::Replaced)),
        ] {
            assert_eq!(ledger.audit(queued.clone()), verdict, "{queued:?}");
        }
    }
}
