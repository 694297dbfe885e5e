//! Mutexes, with and without timeouts.

use std::ops::DerefMut;
use std::time::Duration;

use lockd_sync::{Algorithm, Lock, Timed};

use super::{Family, Handle, Ring, shared_by_reference};

pub(crate) struct PlainMutex<A>(Lock<A, Ring>);

impl<A: Algorithm> Family for PlainMutex<A> {
    const KIND: &'static str = A::KIND;
    const TIMEOUTS: bool = false;
    shared_by_reference!(Lock);
}

impl<A: Algorithm> Handle for &PlainMutex<A> {
    fn write(&mut self, _: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        Some(self.0.lock())
    }
}

pub(crate) struct TimedMutex<A>(Lock<A, Ring>);

impl<A: Timed> Family for TimedMutex<A> {
    const KIND: &'static str = A::KIND;
    const TIMEOUTS: bool = true;
    shared_by_reference!(Lock);
}

impl<A: Timed> Handle for &TimedMutex<A> {
    fn write(&mut self, timeout: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        timeout.map_or_else(|| Some(self.0.lock()), |limit| self.0.try_lock_for(limit))
    }
}
