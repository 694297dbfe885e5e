//! One process misbehaves. The daemon goes on answering, and a neighbour's figures stay exact.

use std::process::Command;

use lockd_e2e::{Daemon, Figures, Process, Report, binary, needs_root};

use crate::assert_naps_seen;

const NAPS: u64 = 5;

/// A daemon that watches a troublemaker and an honest neighbour.
pub struct Scene {
    pub daemon: Daemon,
    pub trouble: Process,
    neighbour: Process,
    naps: u64,
}

impl Scene {
    pub fn new(trouble: &mut Command) -> Self {
        let trouble = Process::start(trouble);
        let neighbour = Process::start(Command::new(binary("subject")).arg("obedient"));
        let selectors = [&trouble, &neighbour].map(|process| format!("--pid={}", process.pid()));
        Self {
            daemon: Daemon::selecting(&selectors),
            trouble,
            neighbour,
            naps: 0,
        }
    }

    /// Has the neighbour work, and checks the report of that.
    pub fn report(&mut self) -> Report {
        self.neighbour.ask(&format!("nap {NAPS}"));
        self.naps += NAPS;
        let report = self.daemon.report();
        let [lock] = &of_service(&report, "subject")[..] else {
            panic!("the neighbour has one lock: {}", report.0)
        };
        assert_naps_seen(lock, self.naps);
        assert_eq!(lock.count("contentions"), 0);
        report
    }

    /// The troublemaker exits, which has the kernel copy its arena out.
    pub fn end(mut self) -> String {
        assert!(self.trouble.finish().success());
        assert_eq!(self.report().health().count("processes_watched"), 1);
        self.daemon.log()
    }
}

/// Without the sleeps on futexes that are no locks.
fn of_service(report: &Report, service: &str) -> Vec<Figures> {
    let mut locks = report.locks();
    locks.retain(|lock| lock.text("service") == service && !lock.0["acquisitions"].is_null());
    locks
}

fn dropped(report: &Report, reason: &str) -> u64 {
    report.health().count(&format!("dropped_events/{reason}"))
}

/// The scene after a misdeed of `rogue`, and the report then.
fn after(misdeed: &str) -> (Scene, Report) {
    let mut scene = Scene::new(Command::new(binary("rogue")).arg(misdeed));
    let honest = scene.trouble.ask("behave").as_u64().unwrap();
    assert_eq!(scene.report().lock("first").count("acquisitions"), honest);
    scene.trouble.ask("misbehave");
    let report = scene.report();
    assert!(report.lock("first").count("acquisitions") >= honest);
    (scene, report)
}

#[test]
fn an_arena_that_cannot_be_read_is_logged_once_with_the_cause() {
    needs_root!();
    for (misdeed, cause) in [
        ("version", "are of version 99, and this lockd reads version"),
        ("magic", "have been overwritten"),
    ] {
        let (scene, report) = after(misdeed);
        assert_eq!(report.health().count("attach_errors"), 1);
        let pid = scene.trouble.pid();
        let message = format!("cannot profile rogue (process {pid}): its lock records {cause}");
        let log = scene.end();
        assert_eq!(log.matches(&message).count(), 1, "{log}");
    }
}

#[test]
fn a_false_header_cannot_use_up_the_hosts_count_of_drops() {
    needs_root!();
    let (scene, report) = after("header");
    // Prometheus keeps a float, in which a neighbour's one drop must still show.
    let count = dropped(&report, "nested_too_deeply") as f64;
    assert!(count > 0.0 && count + 1.0 > count, "{count}");
    scene.end();
}

#[test]
fn overwritten_cells_and_endless_chains_are_counted_as_unreadable() {
    needs_root!();
    for misdeed in ["cells", "chains"] {
        let (scene, report) = after(misdeed);
        assert!(dropped(&report, "unreadable_record") > 0, "{misdeed}");
        scene.end();
    }
}

#[test]
fn false_holds_and_huge_counts_spoil_only_the_liars_figures() {
    needs_root!();
    let (scene, report) = after("records");
    assert!(report.lock("first").seconds("holder_offcpu_seconds") > 0.0);
    scene.end();
    let (scene, report) = after("counters");
    assert_eq!(report.lock("first").count("acquisitions"), u64::MAX);
    assert!(!scene.daemon.get("/metrics").contains("NaN"));
    scene.end();
}

#[test]
fn false_names_are_cleaned_and_stay_under_the_liars_service() {
    needs_root!();
    let (scene, report) = after("names");
    let locks = of_service(&report, "rogue");
    let mut names: Vec<_> = locks.iter().map(|lock| lock.text("lock")).collect();
    names.sort_unstable();
    let expected = [
        "\\u{1b}[2J\\",
        "code at no address",
        "data at no address",
        "first",
        "napping",
        "second",
        "unnamed",
        "x\"} 1\\nlockd_forged{a=\"",
        &"\u{fffd}".repeat(304),
    ];
    assert_eq!(names, expected);
    let page = scene.daemon.get("/metrics");
    assert!(page.contains(r#"lock="x\"} 1\\nlockd_forged{a=\"""#));
    assert!(!page.contains("\nlockd_forged") && !page.contains('\x1b'));
    scene.end();
}

#[test]
fn an_arena_full_of_forged_deadlocks_does_not_stall_the_daemon() {
    needs_root!();
    let (scene, report) = after("deadlocks");
    assert_eq!(report.health().count("deadlocks"), 16);
    scene.end();
}

#[test]
fn a_million_names_are_summed_as_other_and_no_acquisition_is_lost() {
    needs_root!();
    let mut scene = Scene::new(&mut Command::new(binary("load")));
    scene.trouble.ask("names 1000000");
    // More than the kernel's whole lock map has room for.
    scene.trouble.ask("nap 33000");
    let report = scene.report();
    let locks = of_service(&report, "load");
    let total: u64 = locks.iter().map(|lock| lock.count("acquisitions")).sum();
    assert_eq!(total, 1_033_000);
    assert_eq!(locks.len(), 12_500 + 1);
    assert_eq!(dropped(&report, "too_many_names"), 1_000_000 - 32_768);
    assert!(dropped(&report, "too_many_series") >= 32_768 - 12_500);
    assert!(dropped(&report, "too_many_locks") > 0);
    assert_eq!(report.health().count("maps/locks/entries"), 12_288 + 1);
}
