//! Acquisitions and contentions are exact, however threads and processes end.

use std::fs;

use lockd_e2e::{Run, assert_seconds_near, binary, needs_root, run, subject};

use crate::KINDS;

#[test]
fn acquisitions_and_contentions_are_exact() {
    needs_root!();
    for kind in KINDS {
        let run = subject(&["contended", kind]);
        for key in ["acquisitions", "contentions"] {
            assert_eq!(
                run.report.lock("subject").count(key),
                run.truth().count(key),
                "{kind} {key}"
            );
        }
    }
}

#[test]
fn waits_that_are_timed_by_sample_keep_their_count_and_their_time_off_a_cpu() {
    needs_root!();
    let run = subject(&["brief-waits"]);
    let (lock, truth) = (run.report.lock("subject"), run.truth());
    assert_eq!(lock.count("contentions"), truth.count("contentions"));
    let waited = (truth.seconds("napped"), truth.seconds("wall"));
    assert_seconds_near("wait", lock.seconds("wait_seconds"), waited, 15.0);
}

#[test]
fn short_lived_and_idle_threads_lose_nothing() {
    needs_root!();
    let run = subject(&["short-threads"]);
    assert_eq!(
        run.report.lock("subject").count("acquisitions"),
        run.truth().count("acquisitions")
    );
    assert_eq!(run.report.drops(), [""; 0]);
}

#[test]
fn a_killed_process_loses_nothing() {
    needs_root!();
    let file = tempfile::NamedTempFile::new().unwrap();
    let run = run(
        &[],
        binary("subject"),
        &["killed", file.path().to_str().unwrap()],
    );
    assert_eq!(run.status.code(), Some(128 + libc::SIGKILL));
    let truth = u64::from_ne_bytes(fs::read(file.path()).unwrap().try_into().unwrap());
    // The holder may have died between taking the lock and keeping its own count.
    let found = run.report.lock("subject").count("acquisitions");
    assert!(
        (truth..=truth + 1).contains(&found),
        "lockd found {found}, and the truth is {truth}"
    );
}

fn linux_is_at_least(version: [u32; 2]) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(['.', '-']).take(2);
    numbers
        .map(|number| number.parse::<u32>().unwrap())
        .ge(version)
}

#[test]
fn fork_and_exec_are_followed() {
    needs_root!();
    assert_family_followed(&subject(&["family"]));
}

pub fn assert_family_followed(run: &Run) {
    let missing =
        run.truth().count("acquisitions") - run.report.lock("subject").count("acquisitions");
    let counted_as_lost = run.report.health().count("dropped_events/final_counts");
    if linux_is_at_least([6, 10]) {
        assert_eq!((missing, counted_as_lost), (0, 0));
    } else {
        // No tracepoint comes before an exec. The child's 30 are lost, unless a round read them.
        assert!(
            missing <= 30 && counted_as_lost == 1,
            "{missing}, {counted_as_lost}"
        );
    }
    // The parent holds it while it waits for the child, and the child while it sleeps.
    let inherited = run.report.lock("inherited");
    assert_eq!(inherited.count("acquisitions"), 2);
    assert!(
        inherited.seconds("holder_offcpu_seconds") > 0.19,
        "{inherited:?}"
    );
}

#[test]
fn children_of_a_script_are_watched_from_their_first_instruction() {
    needs_root!();
    let script = r#"for i in 1 2 3 4 5 6 7 8 9 10; do "$0" count 3 & done; wait"#;
    let run = run(
        &[],
        "sh",
        &["-c", script, binary("subject").to_str().unwrap()],
    );
    let lock = run.report.lock("subject");
    assert_eq!(
        (lock.text("service"), lock.count("acquisitions")),
        ("subject", 30)
    );
}
