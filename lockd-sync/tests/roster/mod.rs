//! Every lock, one line each, with the suites that apply to it. Both test binaries say what each
//! suite holds.

/// Defines each suite as a macro that makes a test of each of its scenarios.
macro_rules! suites {
    ($($suite:ident: $($module:ident::$test:ident),*;)*) => {$(
        macro_rules! $suite {
            () => {$(
                #[test]
                fn $test() {
                    crate::$module::$test::<A>();
                }
            )*};
        }
    )*};
}

macro_rules! lock {
    ($($(#[$only:meta])* $name:ident: $algorithm:ty => $($suite:ident),+;)*) => {$(
        $(#[$only])*
        mod $name {
            use lockd_sync::*;
            type A = $algorithm;
            $($suite!();)+
        }
    )*};
}

macro_rules! roster {
    () => {
        lock! {
            tas: mutex::Tas => exclusive, timed, cancellable;
            ttas: mutex::Ttas => exclusive, timed, cancellable;
            ticket: mutex::Ticket => exclusive, timed, cancellable;
            mcs: mutex::Mcs => exclusive, timed, cancellable;
            clh: mutex::Clh => exclusive, timed, cancellable;
            anderson_with_two_slots: mutex::Anderson<wait::Pause, 2> => exclusive;
            heartbeat: mutex::Heartbeat => exclusive;
            adaptive: mutex::Adaptive => exclusive, timed, cancellable;
            fair: mutex::Fair => exclusive, timed, cancellable;
            elided: mutex::Elided<crate::Transactions> => exclusive, timed;
            peterson: pair::Peterson => two_party;
            dekker: pair::Dekker => two_party;
            spin_rw: rwlock::ReaderFirst => shared, shared_timed, downgrade;
            ticket_rw: rwlock::TicketRw => shared;
            sleeping_rw: rwlock::Sleeping => shared, shared_timed, downgrade, upgrade;
            recursive_rw: rwlock::Recursive => shared, shared_timed;

            // Loom sees no difference between policies, and nothing inside the locks after them.
            #[cfg(not(loom))] recursive_upgrade: rwlock::Recursive => downgrade, upgrade;
            #[cfg(not(loom))] anderson: mutex::Anderson => exclusive;
            #[cfg(not(loom))] tas_backoff: mutex::Tas<wait::Backoff> => exclusive, timed;
            #[cfg(not(loom))] ttas_backoff: mutex::Ttas<wait::Backoff> => exclusive, timed;
            #[cfg(not(loom))] ttas_monitor: mutex::Ttas<wait::Monitor> => exclusive, timed;
            #[cfg(not(loom))] ticket_backoff: mutex::Ticket<wait::Backoff> => exclusive;
            #[cfg(not(loom))] ticket_yield: mutex::Ticket<wait::Yield> => exclusive, timed;
            #[cfg(not(loom))] mcs_yield: mutex::Mcs<wait::Yield> => exclusive, timed;
            #[cfg(not(loom))] clh_yield: mutex::Clh<wait::Yield> => exclusive, timed;
            #[cfg(not(loom))] ticket_rw_yield: rwlock::TicketRw<wait::Yield> => shared;
            #[cfg(all(not(loom), target_arch = "aarch64"))]
            llsc: mutex::LlSc => exclusive, timed, cancellable;
            #[cfg(not(loom))]
            foreign_mutex: foreign::Foreign<parking_lot::RawMutex> => exclusive, timed;
            #[cfg(not(loom))]
            foreign_rw: foreign::Foreign<parking_lot::RawRwLock> => shared, shared_timed, downgrade;
            #[cfg(all(not(loom), feature = "lock-api-04"))]
            old_mutex: foreign::Foreign<foreign::V04<spin::Mutex<()>>> => exclusive;
            #[cfg(all(not(loom), feature = "lock-api-04"))]
            old_rw: foreign::Foreign<foreign::V04<spin::RwLock<()>>> => shared;
        }
    };
}
