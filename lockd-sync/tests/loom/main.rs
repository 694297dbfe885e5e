//! Loom runs the real code of every lock.
//!
//! `RUSTFLAGS="--cfg loom" cargo test -p lockd-sync --release --no-default-features --test loom`
#![cfg(loom)]

#[cfg(feature = "probes")]
compile_error!("the recorder needs real threads: run loom with --no-default-features");

mod exclusive;
#[macro_use]
#[path = "../roster/mod.rs"]
mod roster;
mod scene;
mod shared;

type Transactions = scene::Aborting;

suites! {
    exclusive: exclusive::two_threads_take_turns, exclusive::three_threads_hand_over,
        exclusive::a_try_races_with_a_waiter;
    timed: exclusive::a_timeout_races_with_the_grant, exclusive::two_timeouts_race;
    cancellable: exclusive::a_cancellation_races_with_the_grant,
        exclusive::a_cancellation_ends_the_wait;
    two_party: exclusive::two_parties_take_turns;
    shared: shared::a_writer_excludes_two_readers, shared::two_writers_exclude_a_reader,
        shared::tries_race_with_a_writer;
    shared_timed: shared::timeouts_race_with_the_release;
    downgrade: shared::no_writer_slips_into_a_downgrade;
    upgrade: shared::no_writer_slips_into_an_upgrade, shared::two_upgradable_readers_take_turns,
        shared::an_upgrade_times_out, shared::a_writer_becomes_upgradable;
}

roster!();
