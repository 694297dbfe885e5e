//! The forms of waiting, which both condition variables have.

/// For the `Condvar` in scope, which must have `new` and `sleep`.
macro_rules! waits {
    () => {
        impl Condvar {
            /// Unlocks, sleeps until notified, and locks again.
            pub fn wait<A: Algorithm, T: ?Sized>(&self, guard: &mut LockGuard<'_, A, T>) {
                self.sleep(guard, Limit::None);
            }

            /// Like [`wait`](Self::wait), for at most `timeout` plus the time to lock again.
            pub fn wait_for<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                timeout: Duration,
            ) -> WaitTimeoutResult {
                self.sleep(guard, Limit::after(timeout))
            }

            /// Like [`wait`](Self::wait), until `deadline` at the latest, plus the time to lock again.
            pub fn wait_until<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                deadline: Instant,
            ) -> WaitTimeoutResult {
                self.sleep(guard, Limit::Until(deadline))
            }

            /// Waits for as long as `condition` holds.
            pub fn wait_while<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                condition: impl FnMut(&mut T) -> bool,
            ) {
                self.sleep_while(guard, condition, Limit::None);
            }

            /// Waits for as long as `condition` holds. It times out if that is still so after `timeout`.
            pub fn wait_while_for<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                condition: impl FnMut(&mut T) -> bool,
                timeout: Duration,
            ) -> WaitTimeoutResult {
                self.sleep_while(guard, condition, Limit::after(timeout))
            }

            /// Waits for as long as `condition` holds. It times out if that is still so at `deadline`.
            pub fn wait_while_until<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                condition: impl FnMut(&mut T) -> bool,
                deadline: Instant,
            ) -> WaitTimeoutResult {
                self.sleep_while(guard, condition, Limit::Until(deadline))
            }

            fn sleep_while<A: Algorithm, T: ?Sized>(
                &self,
                guard: &mut LockGuard<'_, A, T>,
                mut condition: impl FnMut(&mut T) -> bool,
                limit: Limit<'_>,
            ) -> WaitTimeoutResult {
                while condition(guard) {
                    if self.sleep(guard, limit).timed_out() {
                        return WaitTimeoutResult(condition(guard));
                    }
                }
                WaitTimeoutResult(false)
            }
        }

        impl Default for Condvar {
            fn default() -> Self {
                Self::new()
            }
        }

        impl fmt::Debug for Condvar {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct("Condvar").finish_non_exhaustive()
            }
        }
    };
}
pub(super) use waits;
