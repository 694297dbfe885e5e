//! What the lists need from the machine, and loom's stand-ins for it.

#[cfg(loom)]
pub(super) use model::*;
#[cfg(not(loom))]
pub(super) use real::*;

#[cfg(not(loom))]
mod real {
    use std::cell::Cell;
    pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU8};

    pub(crate) use crossbeam_utils::Backoff;
    pub(crate) use lockd_sync::Mutex;

    thread_local! {
        /// Deferred actions run inside [`Pin::new`], or else as the thread ends.
        static PINNING: Cell<bool> = const { Cell::new(false) };
    }

    /// While a thread holds a pin, nothing that it could reach is freed.
    pub(crate) struct Pin(crossbeam_epoch::Guard);

    impl Pin {
        pub(crate) fn new() -> Self {
            let outer = PINNING.replace(true);
            let guard = crossbeam_epoch::pin();
            PINNING.set(outer);
            Self(guard)
        }

        /// A pin for a deferred action. A thread that is ending gets none: there, each pin would
        /// run further actions, until the stack overflowed.
        pub(crate) fn within_action() -> Option<Self> {
            PINNING.get().then(Self::new)
        }

        /// Runs `action` on some thread, once every pin that is held now has been dropped.
        ///
        /// # Safety
        ///
        /// `action` must be sound to run then and there.
        pub(crate) unsafe fn defer(&self, action: impl FnOnce()) {
            // SAFETY: the caller's promise is the one that `defer_unchecked` asks for.
            unsafe { self.0.defer_unchecked(action) }
        }
    }
}

#[cfg(loom)]
mod model {
    pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU8};

    use loom::sync::MutexGuard;

    /// Loom's own mutex. That `lockd_sync::Mutex` behaves like it is for that crate to show.
    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn named(_name: &'static str, value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }

        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock().ok()
        }

        pub(crate) fn get_mut(&mut self) -> &mut T {
            self.0.get_mut().unwrap()
        }
    }

    pub(crate) struct Backoff;

    impl Backoff {
        pub(crate) fn new() -> Self {
            Self
        }

        pub(crate) fn snooze(&self) {
            loom::thread::yield_now();
        }
    }

    /// An epoch that never ends: the model checks the links, and not the collector.
    pub(crate) struct Pin;

    impl Pin {
        pub(crate) fn new() -> Self {
            Self
        }

        pub(crate) fn within_action() -> Option<Self> {
            Some(Self)
        }

        pub(crate) unsafe fn defer(&self, _action: impl FnOnce()) {}
    }
}
