//! The program that the kernel tests profile: `subject <scenario> [arguments]`.
//!
//! Each scenario measures its own truth with the kernel's clocks and counters, and prints it as one
//! line of JSON.

mod brief;
mod channels;
mod clocks;
mod counting;
mod holding;
mod native;
mod obedient;
mod problems;
mod sandbox;
mod staged;
mod stuck;
mod threads;

use lockd_sync::{McsMutex, Mutex, TasMutex, TicketMutex, TtasMutex};

/// Calls a generic scenario with a lock named `subject` of the chosen kind.
macro_rules! with_lock {
    ($kind:expr, $scenario:path) => {
        match $kind {
            "tas" => $scenario(&TasMutex::named("subject", ())),
            "ttas" => $scenario(&TtasMutex::named("subject", ())),
            "ticket" => $scenario(&TicketMutex::named("subject", ())),
            "mcs" => $scenario(&McsMutex::named("subject", ())),
            "mutex" => $scenario(&Mutex::named("subject", ())),
            kind => panic!("no lock is of kind {kind}"),
        }
    };
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let truth = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["preempted", kind] => with_lock!(kind, holding::preempted),
        ["preempted-outside"] => holding::preempted_outside(),
        ["sleeps"] => holding::sleeps(),
        ["yields"] => holding::yields(),
        ["throttled", cgroup] => holding::throttled(cgroup),
        ["nested"] => holding::nested(),
        ["contended", kind] => with_lock!(kind, counting::contended),
        ["brief-waits"] => brief::waits(),
        ["short-threads"] => counting::short_threads(),
        ["killed", counts] => counting::killed(counts),
        ["family"] => counting::family(),
        ["count", times] => counting::count(times.parse().unwrap()),
        ["holder-away", kind] => with_lock!(kind, staged::holder_away),
        ["successor-away", kind] => with_lock!(kind, staged::successor_away),
        ["problem", problem, state] => problems::stage(problem, state == "cured"),
        ["blame", how] => problems::blame(how == "sleeps"),
        ["deadlock", threads] => stuck::deadlock(threads.parse().unwrap()),
        ["stuck"] => stuck::forgotten_guard(),
        ["stuck-reader"] => stuck::reader_behind_a_forgotten_writer(),
        ["relock"] => stuck::std_mutex_taken_twice(),
        ["long-holds", lock] => problems::long_holds(lock),
        ["rare", lock, how] => native::rare_slow_holder(lock, how == "sleeps"),
        ["five", lock] => native::five_holders(lock),
        ["crowded-std", holds] => native::crowded_std_mutex(holds),
        ["pool", jobs] => channels::pool(jobs.parse().unwrap()),
        ["calls"] => channels::calls(),
        ["healthy"] => native::healthy(),
        ["crowded-stall"] => staged::crowded_out(),
        ["sandboxed", lock] => sandbox::run(lock),
        ["long-queue"] => stuck::long_queue(),
        ["obedient"] => obedient::obey(),
        _ => panic!("{arguments:?} is no scenario"),
    };
    println!("{truth}");
}
