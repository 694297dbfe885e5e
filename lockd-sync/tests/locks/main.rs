//! Every lock on real threads. Set `LOCKD_TEST_SEED` to repeat the choices of a stress run.
#![cfg(not(loom))]

mod adoption;
mod crowd;
mod exclusive;
mod order;
mod priority;
#[cfg(feature = "probes")]
mod recording;
#[macro_use]
#[path = "../roster/mod.rs"]
mod roster;
mod shared;
#[cfg(feature = "tokio")]
mod tasks;
mod upgrades;

type Transactions = lockd_sync::mutex::Rtm;

suites! {
    exclusive: exclusive::excludes_under_stress, exclusive::survives_a_panic,
        exclusive::can_move_and_drop_after_a_forgotten_guard,
        exclusive::works_in_a_thread_local_destructor;
    timed: exclusive::times_out_and_recovers, exclusive::excludes_under_stress_with_timeouts;
    cancellable: exclusive::a_cancellation_ends_the_wait;
    two_party: exclusive::two_parties_exclude_each_other;
    shared: shared::readers_share_and_writers_exclude, shared::sides_exclude_under_stress;
    shared_timed: shared::both_sides_time_out, shared::sides_exclude_under_stress_with_timeouts;
    downgrade: shared::a_downgrade_admits_only_readers;
    upgrade: upgrades::an_upgrade_goes_before_a_waiting_writer, upgrades::upgrades_lose_no_update;
}

roster!();
