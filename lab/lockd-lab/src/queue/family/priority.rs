//! A mutex whose holder runs at real-time priority.

use std::ops::DerefMut;
use std::time::Duration;

use anyhow::Result;
use lockd_sync::Algorithm;
use lockd_sync::priority::PriorityLock;

use super::{Family, Handle, Ring, shared_by_reference};
use crate::queue::Scenario;

pub(crate) struct Prioritised<A>(PriorityLock<A, Ring>);

impl<A: Algorithm> Family for Prioritised<A> {
    const KIND: &'static str = "priority";
    const TIMEOUTS: bool = false;

    /// Tries a lock of another name, which keeps the queue's count of acquisitions exact.
    fn admits(_: &Scenario) -> Result<()> {
        drop(PriorityLock::<A, ()>::named("privilege-check", ()).lock()?);
        Ok(())
    }

    shared_by_reference!(PriorityLock);
}

impl<A: Algorithm> Handle for &Prioritised<A> {
    fn write(&mut self, _: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        Some(self.0.lock().expect("`admits` found the privilege"))
    }
}
