//! An instrumented shared library, for a C program to open while it runs.

use std::thread;
use std::time::Duration;

use lockd_sync::TicketMutex;

static LOCK: TicketMutex<()> = TicketMutex::named("plugin", ());

/// Two acquisitions: a holder that sleeps, and a waiter that spins meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_work() {
    thread::scope(|scope| {
        let _guard = LOCK.lock();
        scope.spawn(|| drop(LOCK.lock()));
        thread::sleep(Duration::from_millis(200));
    });
}
