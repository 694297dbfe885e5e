//! What lock elision asks of transactional memory.

/// Why a transaction was undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abort {
    /// Another CPU wrote what it had read, or touched what it had written.
    Conflict,
    /// It touched more memory than the cache can track.
    Capacity,
    /// It found the lock held.
    Busy,
    /// It tried to take an elided lock, or asked whether one was held.
    Nested,
    /// Anything else, such as an interrupt, a page fault or a system call.
    Other,
}

/// Transactional memory.
///
/// # Safety
///
/// What a thread does between a successful `begin` and its `commit` must appear to all other threads to
/// happen at one instant. Otherwise all of it must be undone, registers and stack included, and that
/// `begin` must return again, with the cause.
pub unsafe trait Transactions: 'static {
    /// If not, nothing else is called.
    fn is_available() -> bool;

    /// Whether this thread is in a transaction.
    fn is_active() -> bool;

    /// Starts a transaction.
    ///
    /// # Safety
    ///
    /// They are available, and none is active.
    unsafe fn begin() -> Result<(), Abort>;

    /// Makes this thread's transaction take effect.
    ///
    /// # Safety
    ///
    /// One is active.
    unsafe fn commit();

    /// Undoes it, with [`Abort::Busy`] or [`Abort::Nested`].
    ///
    /// # Safety
    ///
    /// One is active.
    unsafe fn abort(cause: Abort) -> !;
}
