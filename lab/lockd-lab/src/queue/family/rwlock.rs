//! Reader-writer locks, with and without timeouts.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use lockd_sync::rwlock::{Access, Read, TimedAccess, Write};
use lockd_sync::{RwAlgorithm, SharedLock};

use super::{Family, Handle, Ring, shared_by_reference};

/// What the kinds of the two sides, `NAME_read` and `NAME_write`, have in common.
const fn name<A: Access<Write>>() -> &'static str {
    A::KIND.split_at(A::KIND.len() - "_write".len()).0
}

pub(crate) struct PlainRw<A>(SharedLock<A, Ring>);

impl<A: RwAlgorithm> Family for PlainRw<A> {
    const KIND: &'static str = name::<A>();
    const TIMEOUTS: bool = false;
    shared_by_reference!(SharedLock);
}

impl<A: RwAlgorithm> Handle for &PlainRw<A> {
    fn write(&mut self, _: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        Some(self.0.write())
    }

    fn read(&mut self, _: Option<Duration>) -> Option<impl Deref<Target = Ring>> {
        Some(self.0.read())
    }
}

pub(crate) struct TimedRw<A>(SharedLock<A, Ring>);

impl<A: RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>> Family for TimedRw<A> {
    const KIND: &'static str = name::<A>();
    const TIMEOUTS: bool = true;
    shared_by_reference!(SharedLock);
}

impl<A: RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>> Handle for &TimedRw<A> {
    fn write(&mut self, timeout: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        timeout.map_or_else(|| Some(self.0.write()), |limit| self.0.try_write_for(limit))
    }

    fn read(&mut self, timeout: Option<Duration>) -> Option<impl Deref<Target = Ring>> {
        timeout.map_or_else(|| Some(self.0.read()), |limit| self.0.try_read_for(limit))
    }
}
