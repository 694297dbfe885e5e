//! Idle workers that queue at a lock, whose holder waits for work, lose no time.

use std::path::Path;

use lockd_e2e::{binary, compile, needs_root, run_together};

use crate::diagnosis::problems;
use crate::native::share_of_blame;

#[test]
fn followers_are_idle_with_work_and_without() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let (in_c, in_rust) = (
        compile("followers.c", &[], folder.path()),
        binary("subject"),
    );
    let pools: [(&Path, _); 3] = [(&in_c, "accept"), (&in_c, "epoll"), (&in_rust, "pool")];
    // Those with few clients then stand still for longer than it takes to call a lock stuck.
    let cases = pools.iter().flat_map(|&(program, how)| {
        ["0", "3", "100"].map(|clients| (format!("{how}-{clients}"), program, [how, clients]))
    });
    let cases = Vec::from_iter(cases);
    let run = run_together(&Vec::from_iter((cases.iter()).map(
        |(service, program, arguments)| (&**service, *program, arguments.to_vec()),
    )));
    assert_eq!(run.report.0["verdict"], "clear", "{}", run.stderr);
    assert_eq!(run.truths().count(), 3, "{}", run.stderr);
    for lock in run
        .report
        .locks()
        .iter()
        .filter(|lock| lock.text("kind") != "unclassified")
    {
        assert!(lock.seconds("wait_seconds") < 0.5, "{}", run.stderr);
    }
    let is_idle = |lock: &lockd_e2e::Figures| {
        lock.text("service") == "accept-100" && lock.seconds("idle_seconds") > 3.0
    };
    assert!(run.report.locks().iter().any(is_idle), "{}", run.report.0);
}

#[test]
fn a_parent_that_accepts_while_its_children_are_stuck_is_no_leader() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let program = compile("followers.c", &[], folder.path());
    let run = run_together(&[("leaks", &program, vec!["leaks", "0"])]);
    assert_eq!(problems(&run.report), ["stuck_lock"], "{}", run.stderr);
}

#[test]
fn a_holder_that_serves_or_awaits_an_answer_is_no_leader() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let (in_c, in_rust) = (
        compile("followers.c", &[], folder.path()),
        binary("subject"),
    );
    let run = run_together(&[
        ("serves", &in_c, vec!["serves", "100"]),
        ("lingers", &in_c, vec!["lingers", "100"]),
        ("calls", &in_rust, vec!["calls"]),
    ]);
    for (service, holder) in [
        ("serves", "serve"),
        ("lingers", "serve"),
        ("calls", "::park"),
    ] {
        let mut findings = run.report.0["findings"].as_array().unwrap().iter();
        assert!(
            findings
                .any(|finding| finding["service"] == service
                    && finding["problem"] == "holder_blocked"),
            "{}",
            run.stderr
        );
        let mut locks = run.report.locks();
        locks.retain(|lock| lock.text("service") == service);
        assert!(share_of_blame(locks, holder) > 0.7, "{}", run.stderr);
    }
}
