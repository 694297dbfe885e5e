//! Holds of milliseconds are a problem of their own, with the code that holds, in every view.

use lockd_e2e::{
    Figures, Run, assert_seconds_near, compile, compile_musl, needs_root, run, subject,
};

use crate::diagnosis::problems;
use crate::stacks::calls;

/// The first finding is `problem`, and nine tenths of its lock's blame fall on `reindex`.
#[track_caller]
fn assert_reindex_is_blamed(run: &Run, problem: &str) {
    assert_eq!(
        problems(&run.report).first(),
        Some(&problem),
        "{}",
        run.stderr
    );
    let finding = Figures(run.report.0["findings"][0].clone());
    assert!(!finding.text("cure").contains("less often"));
    let is_its_lock = |lock: &Figures| {
        ["lock", "kind"]
            .iter()
            .all(|key| lock.0[key] == finding.0[key])
    };
    let lock = run.report.locks().into_iter().find(is_its_lock).unwrap();
    let (mut blamed, mut all) = (0.0, 0.0);
    for stack in lock.0["holder_stacks"].as_array().unwrap() {
        let seconds = stack["seconds"].as_f64().unwrap();
        all += seconds;
        blamed += if calls(stack, "reindex") {
            seconds
        } else {
            0.0
        };
    }
    assert!(blamed > 0.9 * all, "{blamed} of {all} s:\n{}", run.stderr);
}

#[test]
fn pthread_locks_on_glibc_under_preload_and_on_musl() {
    needs_root!();
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let glibc = compile("slow_holder.c", &[], folders[0].path());
    let musl = compile_musl("slow_holder.c", &[], folders[1].path());
    for (flags, program) in [(&[][..], &glibc), (&["--preload"], &glibc), (&[], &musl)] {
        for lock in ["mutex", "rwlock"] {
            let run = run(flags, program, &[lock, "burns"]);
            assert_reindex_is_blamed(&run, "long_hold");
            let found = run
                .report
                .locks()
                .iter()
                .map(|lock| lock.seconds("wait_seconds"))
                .sum();
            let waited = run.truth().seconds("waited");
            // The futex view sees only sleeps. musl spins first, and under emulation each `pause`
            // lets the other CPU run for milliseconds.
            let slept = waited - run.truth().seconds("spun");
            assert_seconds_near(lock, found, (slept, waited), 10.0);
        }
    }
}

#[test]
fn the_librarys_locks_and_stds() {
    needs_root!();
    for lock in ["mutex", "rwlock", "std_mutex", "std_rwlock"] {
        assert_reindex_is_blamed(&subject(&["long-holds", lock]), "long_hold");
    }
}

#[test]
fn a_hold_that_is_long_because_its_holder_sleeps_is_not_one() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    for compile in [compile, compile_musl] {
        let run = run(
            &[],
            compile("slow_holder.c", &[], folder.path()),
            &["mutex", "sleeps"],
        );
        assert_reindex_is_blamed(&run, "holder_blocked");
        assert!(
            !problems(&run.report).contains(&"long_hold"),
            "{}",
            run.stderr
        );
    }
}

/// Its switches pass unrecorded until then.
#[test]
fn the_first_long_sleep_of_a_holder_that_switches_all_the_time_is_blamed() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("chatty.c", &[], folder.path());
    assert_the_one_long_sleep_is_blamed(&run(&[], program, &[]));
}

/// glibc's mutex names its owner, and musl's does not.
#[test]
fn so_is_one_at_a_busy_place_where_no_lock_was_held_before() {
    needs_root!();
    for compile in [compile, compile_musl] {
        let folder = tempfile::tempdir().unwrap();
        let program = compile("chatty.c", &[], folder.path());
        assert_the_one_long_sleep_is_blamed(&run(&[], program, &["rarely"]));
    }
}

#[track_caller]
fn assert_the_one_long_sleep_is_blamed(run: &Run) {
    let (lock, waited) = (
        run.report.lock("session_lock"),
        run.truth().seconds("waited"),
    );
    for key in ["wait_seconds", "holder_offcpu_seconds"] {
        assert_seconds_near(key, lock.seconds(key), (waited, waited), 5.0);
    }
    assert_eq!(run.report.0["findings"][0]["problem"], "holder_blocked");
    assert!(
        lock.0["holder_stacks"][0]
            .to_string()
            .contains("ask_while_locked"),
        "{lock:?}"
    );
}
