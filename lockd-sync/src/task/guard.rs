//! What the guards of the tasks' locks have in common.
//!
//! tokio's lock guards `()`, and the data lies beside it. A guard is then three things: the `hold`, a
//! pointer to its part of the `data`, and whatever keeps the `lock` alive. They are dropped in that order.

use std::convert::Infallible;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

/// A `&mut T` that may be moved and dropped while the memory is freed, as an owned guard's is.
pub struct Exclusive<T: ?Sized>(NonNull<T>, PhantomData<*mut T>);

/// The same for a `&T`.
pub struct Shared<T: ?Sized>(NonNull<T>);

// SAFETY: as for `&mut T`.
unsafe impl<T: ?Sized + Send> Send for Exclusive<T> {}
// SAFETY: as for `&mut T`.
unsafe impl<T: ?Sized + Sync> Sync for Exclusive<T> {}
// SAFETY: as for `&T`.
unsafe impl<T: ?Sized + Sync> Send for Shared<T> {}
// SAFETY: as for `&T`.
unsafe impl<T: ?Sized + Sync> Sync for Shared<T> {}

impl<T: ?Sized> Exclusive<T> {
    /// # Safety
    ///
    /// It is kept only beside a hold that grants exclusive access to `data`.
    pub unsafe fn new(data: *mut T) -> Self {
        // SAFETY: it points to data.
        Self(unsafe { NonNull::new_unchecked(data) }, PhantomData)
    }

    pub fn get(&self) -> &T {
        // SAFETY: by the promise of `new`.
        unsafe { self.0.as_ref() }
    }

    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: by the promise of `new`.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Shared<T> {
    /// # Safety
    ///
    /// It is kept only beside a hold that grants shared access to `data`.
    pub unsafe fn new(data: *const T) -> Self {
        // SAFETY: it points to data.
        Self(unsafe { NonNull::new_unchecked(data.cast_mut()) })
    }

    pub fn get(&self) -> &T {
        // SAFETY: by the promise of `new`.
        unsafe { self.0.as_ref() }
    }
}

/// The part of a lock that an owned guard borrows.
///
/// # Safety
///
/// All that borrows from the result is dropped before `lock`, or before a clone of it.
pub unsafe fn kept_by<L: ?Sized, P>(lock: &Arc<L>, part: fn(&L) -> &P) -> &'static P {
    // SAFETY: the memory of an `Arc` does not move, and the caller keeps it alive.
    unsafe { &*std::ptr::from_ref(part(lock)) }
}

pub fn certain<T>(Ok(value): Result<T, Infallible>) -> T {
    value
}

/// Makes a guard stand for its data, of the type `$data`.
macro_rules! derefs {
    (mut [$($generics:tt)*] $guard:ty => $data:ident) => {
        derefs!([$($generics)*] $guard => $data);

        impl<$($generics)*> std::ops::DerefMut for $guard {
            #[inline]
            fn deref_mut(&mut self) -> &mut $data {
                self.data.get_mut()
            }
        }
    };
    ([$($generics:tt)*] $guard:ty => $data:ident) => {
        impl<$($generics)*> std::ops::Deref for $guard {
            type Target = $data;

            #[inline]
            fn deref(&self) -> &$data {
                self.data.get()
            }
        }

        impl<$($generics)*> std::fmt::Debug for $guard where $data: std::fmt::Debug {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.data.get().fmt(f)
            }
        }

        impl<$($generics)*> std::fmt::Display for $guard where $data: std::fmt::Display {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.data.get().fmt(f)
            }
        }
    };
}

/// Gives a guard `map` and `try_map`, which make a `$mapped` for a part of the type `V`. It takes over
/// the fields in braces. The generics of the functions are in brackets, in tokio's order.
macro_rules! maps {
    (
        [$($generics:tt)*] $pointer:ident::$get:ident($from:ty) -> $to:ty,
        $mapped:ident<$($arguments:tt),*> { $($kept:ident),* }
    ) => {
        /// Narrows the guard to a part of the data.
        #[inline]
        pub fn map<$($generics)*>(mut this: Self, part: F) -> $mapped<$($arguments),*>
        where
            F: FnOnce($from) -> $to,
        {
            let data = &mut this.data;
            // SAFETY: the hold moves with it.
            let data = unsafe { $pointer::new(part(data.$get())) };
            $mapped { data, $($kept: this.$kept),* }
        }

        /// Narrows the guard to a part of the data, or gives it back if there is none.
        #[inline]
        pub fn try_map<$($generics)*>(mut this: Self, part: F) -> Result<$mapped<$($arguments),*>, Self>
        where
            F: FnOnce($from) -> Option<$to>,
        {
            let data = &mut this.data;
            // SAFETY: the hold moves with it.
            match part(data.$get()).map(|part| unsafe { $pointer::new(part) }) {
                Some(data) => Ok($mapped { data, $($kept: this.$kept),* }),
                None => Err(this),
            }
        }
    };
}

/// Gives a lock with the fields `raw` and `data` the accessors and conversions that tokio's have.
macro_rules! owns_data {
    ($lock:ident, $try_look:ident) => {
        impl<T: ?Sized> $lock<T> {
            /// The data. The borrow proves that no locking is needed.
            pub fn get_mut(&mut self) -> &mut T {
                self.data.get_mut()
            }

            /// Takes the data out.
            pub fn into_inner(self) -> T
            where
                T: Sized,
            {
                self.data.into_inner()
            }
        }

        impl<T: Default> Default for $lock<T> {
            #[track_caller]
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T> From<T> for $lock<T> {
            #[track_caller]
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $lock<T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($lock));
                match self.$try_look() {
                    Ok(data) => fields.field("data", &&*data),
                    Err(_) => fields.field("data", &format_args!("<locked>")),
                };
                fields.finish()
            }
        }
    };
}

pub(super) use {derefs, maps, owns_data};
