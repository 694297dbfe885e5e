//! A greedy program asks for more than a whole table. A neighbour that comes later still has room.

use std::io::Write;
use std::process::Command;

use lockd_e2e::{Daemon, Namespace, Process, binary, eventually, needs_root};
use rustix::process::Signal;

use crate::assert_naps_seen;

const NAPS: u64 = 5;

/// A host of the test's own, whose daemon has small limits.
struct Host {
    daemon: Daemon,
    namespace: Namespace,
}

impl Host {
    fn with_limit(limit: &str) -> Self {
        let mut config = tempfile::NamedTempFile::new().unwrap();
        write!(config, "limits.{limit}").unwrap();
        let namespace = Namespace::new();
        let daemon = Daemon::inside(&namespace, &["--config", config.path().to_str().unwrap()]);
        Self { daemon, namespace }
    }

    fn greedy(&self, order: &str) -> Process {
        let mut load = self.namespace.start(&mut Command::new(binary("load")));
        load.ask(order);
        load
    }

    fn neighbour(&self) -> Process {
        let mut subject = Command::new(binary("subject"));
        let mut neighbour = self.namespace.start(subject.arg("obedient"));
        neighbour.ask(&format!("nap {NAPS}"));
        neighbour
    }
}

#[test]
fn a_process_takes_at_most_half_of_the_thread_map() {
    needs_root!();
    let host = Host::with_limit("threads = 64");
    let _greedy = host.greedy("pool 100");
    let health = host.daemon.report().health();
    // Each CPU can pass the check at the same moment.
    let cpus = std::thread::available_parallelism().unwrap().get() as u64;
    assert!((32..32 + cpus).contains(&health.count("maps/threads/entries")));
    assert!(health.count("dropped_events/too_many_threads") > 0);

    let _neighbour = host.neighbour();
    let report = host.daemon.report();
    assert_naps_seen(&report.lock("napping"), NAPS);
    assert_eq!(report.lock("in a thread").count("acquisitions"), 100);
}

#[test]
fn a_service_takes_at_most_three_quarters_of_the_process_map() {
    needs_root!();
    let host = Host::with_limit("processes = 16");
    let _greedy: Vec<_> = (0..20).map(|_| host.greedy("names 1")).collect();
    let report = host.daemon.report();
    let (watched, dropped) = (
        report.health().count("processes_watched"),
        report.health().count("dropped_events/too_many_processes"),
    );
    assert_eq!((watched, dropped), (12, 8));
    assert_eq!(report.lock("lock 0").count("acquisitions"), 12);
    let advice = "cannot watch every process of load: it has used its share";
    assert_eq!(host.daemon.log().matches(advice).count(), 1);

    let _neighbour = host.neighbour();
    assert_naps_seen(&host.daemon.report().lock("napping"), NAPS);
}

#[test]
fn large_arenas_that_end_together_leave_room_for_a_small_ones_last_counts() {
    needs_root!();
    let host = Host::with_limit("ring_bytes = 1048576");
    let mut greedy = [(); 3].map(|()| host.greedy("names 2000"));
    let mut neighbour = host.neighbour();
    assert_naps_seen(&host.daemon.report().lock("napping"), NAPS);

    // With no one to empty the ring, and counts that can come by no other way.
    host.daemon.process.signal(Signal::STOP);
    neighbour.ask(&format!("nap {NAPS}"));
    for process in greedy.iter_mut().chain([&mut neighbour]) {
        assert!(process.finish().success());
    }
    host.daemon.process.signal(Signal::CONT);

    let report = eventually("all four have ended", || {
        Some(host.daemon.report()).filter(|report| report.health().count("processes_watched") == 0)
    });
    // It takes the lock once more on its way out.
    assert_naps_seen(&report.lock("napping"), 2 * NAPS + 1);
    assert_eq!(report.health().count("dropped_events/final_counts"), 3);
}

#[test]
fn an_arena_too_large_for_a_last_copy_is_read_though_no_one_asks() {
    needs_root!(mostly_asleep);
    const NAMES: u64 = 1100;
    let host = Host::with_limit("ring_bytes = 1048576");
    let mut greedy = host.greedy(&format!("names {NAMES}"));
    let last_lock = format!("lock {}", NAMES - 1);
    assert_eq!(
        host.daemon.report().lock(&last_lock).count("acquisitions"),
        1
    );

    greedy.ask(&format!("nap {NAMES}"));
    let readings = || host.daemon.log().matches("read its arenas unasked").count();
    // The first of the two may have begun already.
    let enough = readings() + 2;
    eventually("lockd reads it twice", || {
        (readings() >= enough).then_some(())
    });
    assert!(greedy.finish().success());

    let report = eventually("it has ended", || {
        Some(host.daemon.report()).filter(|report| report.health().count("processes_watched") == 0)
    });
    assert_eq!(report.lock(&last_lock).count("acquisitions"), 2);
    assert_eq!(report.health().count("dropped_events/final_counts"), 1);
}
