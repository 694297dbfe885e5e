//! The part of a lock that carries its name.

use std::fmt;
use std::io::Write;
use std::panic::Location;
use std::ptr;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::attempt::Attempt;
use crate::class::{Class, Kind, Origin};
use crate::held::Held;

/// In [`Tag::length`]: `origin` is a `Location`.
const LOCATION: u16 = u16::MAX;

/// A lock's name. It lives inside the lock, and its address is the lock's identity.
pub struct Tag {
    /// `length` bytes of a `&'static str`, or a `&'static Location`.
    origin: *const u8,
    length: u16,
    /// The exclusive and the shared class, once they have been looked up.
    classes: [AtomicU16; 2],
}

// SAFETY: `origin` points to static, immutable data.
unsafe impl Send for Tag {}
// SAFETY: as above.
unsafe impl Sync for Tag {}

impl Tag {
    const fn new(origin: *const u8, length: u16) -> Self {
        Self {
            origin,
            length,
            classes: [const { AtomicU16::new(Class::NONE.0) }; 2],
        }
    }

    /// A tag with the given name.
    pub const fn named(name: &'static str) -> Self {
        let length = if name.len() < LOCATION as usize {
            name.len() as u16
        } else {
            LOCATION - 1
        };
        Self::new(name.as_ptr(), length)
    }

    /// A tag named after the caller's file and line.
    #[track_caller]
    pub const fn here() -> Self {
        Self::new(ptr::from_ref(Location::caller()).cast(), LOCATION)
    }

    /// Prepares to record an acquisition. Call it before the first try, and always with the same
    /// exclusive kind and the same shared kind.
    #[inline(always)]
    pub fn attempt(&self, kind: Kind) -> Attempt {
        let class = Class(self.classes[usize::from(kind.shared)].load(Relaxed));
        match Attempt::if_ready(class, self.address()) {
            Some(attempt) => attempt,
            None => self.attempt_slowly(kind.name, kind.shared).in_registers(),
        }
    }

    #[cold]
    #[inline(never)]
    fn attempt_slowly(&self, name: &'static str, shared: bool) -> Attempt {
        Attempt::new(self.class(Kind { name, shared }, 0), self.address())
    }

    /// `flags` are those of the class, if it must be made.
    #[inline]
    pub(crate) fn class(&self, kind: Kind, flags: u64) -> Class {
        match Class(self.classes[usize::from(kind.shared)].load(Relaxed)) {
            Class::NONE => self.look_up(kind, flags),
            class => class,
        }
    }

    #[cold]
    #[inline(never)]
    fn look_up(&self, kind: Kind, flags: u64) -> Class {
        let class = Class::with_flags(kind, self.name(&mut [0; 304]), Origin::Given, flags);
        self.classes[usize::from(kind.shared)].store(class.0, Relaxed);
        class
    }

    /// Clears this thread's marks for a lock that is destroyed while a forgotten guard holds it.
    pub fn forget(&self) {
        while let Some(held) = Held::find(self.address()) {
            held.release(|| ());
        }
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    fn name<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        if self.length != LOCATION {
            // SAFETY: `named` took at least this many bytes from a static string.
            return unsafe { std::slice::from_raw_parts(self.origin, self.length.into()) };
        }
        // SAFETY: `here` took the pointer from a static `Location`.
        let location = unsafe { &*self.origin.cast::<Location<'static>>() };
        let file = portable(location.file()).as_bytes();
        // The end of a long path says more than its start.
        let file = &file[file
            .len()
            .saturating_sub(buffer.len() - ":4294967295".len())..];
        let mut rest = &mut *buffer;
        let _ = rest
            .write_all(file)
            .and_then(|()| write!(rest, ":{}", location.line()));
        let unused = rest.len();
        &buffer[..buffer.len() - unused]
    }
}

/// Drops the part of a dependency's path that depends on who built it.
pub fn portable(file: &str) -> &str {
    file.split_once("/registry/src/")
        .and_then(|(_, rest)| rest.split_once('/'))
        .map_or(file, |(_, path)| path)
}

impl fmt::Debug for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tag")
            .field(&String::from_utf8_lossy(self.name(&mut [0; 304])))
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dependency_is_named_from_its_crate_down() {
        assert_eq!(
            portable("/home/a/.cargo/registry/src/index-1f/pool-1.2.0/src/lib.rs"),
            "pool-1.2.0/src/lib.rs"
        );
        assert_eq!(portable("src/main.rs"), "src/main.rs");
    }
}
