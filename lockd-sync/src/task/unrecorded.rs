//! The interface of `recorded.rs` with nothing behind it, for builds without `probes`.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::Site;
use crate::probe::Kind;

#[derive(Debug)]
pub struct Probe;

impl Probe {
    pub const fn here() -> Self {
        Self
    }

    pub const fn named(_: &'static str) -> Self {
        Self
    }

    #[inline]
    pub fn acquired<G>(&self, _: Kind, _: Site, guard: G) -> Hold<'_, G> {
        Hold(guard, PhantomData)
    }

    #[inline]
    pub async fn acquire<G, E, F: Future<Output = Result<G, E>>>(
        &self,
        _: Kind,
        _: Site,
        _: impl Fn() -> bool,
        lock: impl FnOnce() -> F,
    ) -> Result<Hold<'_, G>, E> {
        Ok(Hold(lock().await?, PhantomData))
    }

    pub fn block<G, E>(
        &self,
        _: Kind,
        _: Site,
        _: impl FnOnce() -> bool,
        lock: impl FnOnce() -> Result<G, E>,
    ) -> Result<Hold<'_, G>, E> {
        Ok(Hold(lock()?, PhantomData))
    }
}

#[derive(Debug)]
pub struct Hold<'a, G>(G, PhantomData<&'a Probe>);

impl<'a, G> Hold<'a, G> {
    pub fn exchange<H>(self, _: Kind, _: Site, exchange: impl FnOnce(G) -> H) -> Hold<'a, H> {
        Hold(exchange(self.0), PhantomData)
    }

    pub fn split(&self, guard: G) -> Self {
        Self(guard, PhantomData)
    }

    pub fn end_with<R>(self, end: impl FnOnce(G) -> R) -> R {
        end(self.0)
    }
}

impl<G> Deref for Hold<'_, G> {
    type Target = G;

    fn deref(&self) -> &G {
        &self.0
    }
}

impl<G> DerefMut for Hold<'_, G> {
    fn deref_mut(&mut self) -> &mut G {
        &mut self.0
    }
}
