//! What every lock that owns its data has in common.

/// Gives `$front`, a newtype of `lock_api::$inner<Probed<A>, T>`, its constructors and accessors.
macro_rules! owns_data {
    ($front:ident, $inner:ident, $algorithm:ident) => {
        impl<A, T: ?Sized> $front<A, T> {
            /// What the guards that keep a lock alive are made from.
            #[inline]
            fn in_arc(
                self: &std::sync::Arc<Self>,
            ) -> std::sync::Arc<lock_api::$inner<Probed<A>, T>> {
                let front = std::sync::Arc::into_raw(std::sync::Arc::clone(self));
                // SAFETY: the front is transparent, and has no destructor of its own.
                unsafe { std::sync::Arc::from_raw(front as *const _) }
            }
        }

        impl<A: $algorithm, T> $front<A, T> {
            /// An unlocked lock, named after the caller's file and line.
            #[track_caller]
            pub const fn new(value: T) -> Self {
                Self(lock_api::$inner::from_raw(Probed::here(A::INIT), value))
            }

            /// An unlocked lock with the given name. Locks that share a name are summed.
            pub const fn named(name: &'static str, value: T) -> Self {
                let raw = Probed::named(name, A::INIT);
                Self(lock_api::$inner::from_raw(raw, value))
            }

            /// Takes the data out.
            pub fn into_inner(self) -> T {
                self.0.into_inner()
            }
        }

        impl<A: $algorithm, T: ?Sized> $front<A, T> {
            /// The data. The borrow proves that no locking is needed.
            pub fn get_mut(&mut self) -> &mut T {
                self.0.get_mut()
            }

            /// A pointer to the data, which does not lock it.
            pub fn data_ptr(&self) -> *mut T {
                self.0.data_ptr()
            }

            /// Whether the lock was held, or promised to a waiter, a moment ago.
            pub fn is_locked(&self) -> bool {
                self.0.is_locked()
            }
        }

        impl<A: $algorithm, T: Default> Default for $front<A, T> {
            #[track_caller]
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<A: $algorithm, T> From<T> for $front<A, T> {
            #[track_caller]
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }

        impl<A: $algorithm, T: ?Sized + std::fmt::Debug> std::fmt::Debug for $front<A, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

pub(crate) use owns_data;
