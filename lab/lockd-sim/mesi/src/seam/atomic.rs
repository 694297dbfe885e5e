//! Atomics whose every access goes through the caches.
//!
//! Each has the layout of the real one, so words share a line exactly where they do in a real lock.

use std::ptr;
use std::sync::atomic::{self, Ordering};

use crate::protocol::Access::{self, Read, Write};
use crate::scheduler::access;

macro_rules! writes {
    ($value:ty: $($name:ident),*) => {$(
        /// As in `std`, once the CPU owns the line.
        pub fn $name(&self, value: $value, order: Ordering) -> $value {
            self.reach(Write).$name(value, order)
        }
    )*};
}

macro_rules! atomics {
    ($($name:ident$(<$t:ident>)?($value:ty): $($write:ident),*;)*) => {$(
        /// The atomic of `std`, on the simulated machine.
        #[repr(transparent)]
        pub struct $name$(<$t>)?(atomic::$name$(<$t>)?);

        impl$(<$t>)? $name$(<$t>)? {
            /// Free, since a constant cannot reach the model. Dropping pays for it.
            pub const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            fn reach(&self, kind: Access) -> &atomic::$name$(<$t>)? {
                access(ptr::from_ref(self).expose_provenance(), size_of::<Self>(), kind);
                &self.0
            }

            /// As in `std`, once the CPU has a copy of the line.
            pub fn load(&self, order: Ordering) -> $value {
                self.reach(Read).load(order)
            }

            /// As in `std`, once the CPU owns the line. There is no store buffer.
            pub fn store(&self, value: $value, order: Ordering) {
                self.reach(Write).store(value, order);
            }

            writes!($value: $($write),*);

            /// As in `std`. It takes the line even if it fails, as on x86-64.
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                set: Ordering,
                get: Ordering,
            ) -> Result<$value, $value> {
                self.reach(Write).compare_exchange(old, new, set, get)
            }

            /// As in `std`: a load, and a compare-and-swap until one succeeds.
            pub fn fetch_update(
                &self,
                set: Ordering,
                get: Ordering,
                mut update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut old = self.load(get);
                while let Some(new) = update(old) {
                    match self.compare_exchange(old, new, set, get) {
                        Ok(old) => return Ok(old),
                        Err(changed) => old = changed,
                    }
                }
                Err(old)
            }
        }

        /// Stands for the write that initialises the next value in this place. Without it, a queue
        /// node on the stack would be reset for nothing.
        impl$(<$t>)? Drop for $name$(<$t>)? {
            fn drop(&mut self) {
                self.reach(Write);
            }
        }
    )*};
}

atomics! {
    AtomicBool(bool): swap, fetch_and, fetch_or;
    AtomicU32(u32): swap, fetch_add, fetch_sub, fetch_and, fetch_or;
    AtomicU64(u64): swap, fetch_add, fetch_sub, fetch_and, fetch_or;
    AtomicPtr<T>(*mut T): swap;
}
