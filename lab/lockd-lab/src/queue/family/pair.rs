//! Locks for exactly two threads, each of which has its own handle.

use std::ops::DerefMut;
use std::time::Duration;

use anyhow::{Result, ensure};
use lockd_sync::pair::{PairAlgorithm, PairLock, Party};

use super::{Family, Handle, Ring};
use crate::queue::{NAME, Scenario};

pub(crate) struct TwoParty<A>(PairLock<A, Ring>);

impl<A: PairAlgorithm> Family for TwoParty<A> {
    const KIND: &'static str = A::KIND;
    const TIMEOUTS: bool = false;

    fn admits(scenario: &Scenario) -> Result<()> {
        ensure!(
            scenario.threads == 2,
            "it is for exactly two threads; use --threads 2"
        );
        Ok(())
    }

    fn around(ring: Ring) -> Self {
        Self(PairLock::named(NAME, ring))
    }

    fn handles(&mut self, _two: u16) -> impl Iterator<Item = impl Handle> {
        self.0.parties().into_iter()
    }

    fn into_ring(self) -> Ring {
        self.0.into_inner()
    }
}

impl<A: PairAlgorithm> Handle for Party<'_, A, Ring> {
    fn write(&mut self, _: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        Some(self.lock())
    }
}
