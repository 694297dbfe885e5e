//! A seccomp filter that std's mutex can live with does not kill a program for using lockd's locks.

use std::process::Command;

use lockd_e2e::{Figures, Run, binary, needs_root, run, subject};

const LOCKS: [&str; 9] = [
    "tas",
    "ttas",
    "ticket",
    "anderson",
    "mcs",
    "heartbeat",
    "mutex",
    "rwlock",
    "spin_rw",
];

#[track_caller]
fn assert_all_counted(run: &Run, is_subject: impl Fn(&Figures) -> bool) {
    assert!(run.status.success(), "{}: {}", run.status, run.stderr);
    let mut locks = run.report.locks();
    locks.retain(is_subject);
    let counted: u64 = locks.iter().map(|lock| lock.count("acquisitions")).sum();
    assert_eq!(counted, run.truth().count("acquisitions"), "{}", run.stderr);
    assert_eq!(run.report.drops(), [""; 0]);
}

#[test]
fn every_lock_lives_in_a_sandbox_and_is_counted_there() {
    needs_root!();
    for lock in LOCKS {
        let alone = Command::new(binary("subject"))
            .args(["sandboxed", lock])
            .output()
            .unwrap();
        assert!(alone.status.success(), "{lock} with no daemon: {alone:?}");
        let run = subject(&["sandboxed", lock]);
        assert_all_counted(&run, |lock| lock.text("lock") == "subject");
    }
}

#[test]
fn so_does_the_preload_library() {
    needs_root!();
    let run = run(&["--preload"], binary("subject"), &["sandboxed", "pthread"]);
    assert_all_counted(&run, |lock| lock.text("kind") == "pthread_mutex");
}
