//! Locks that name no owner, in programs that know nothing of lockd.

use std::process::Command;

use lockd_e2e::{
    Daemon, Figures, Process, Run, Steal, assert_seconds_near, binary, compile, compile_musl,
    eventually, in_guest, less_steal, needs_root, run, run_together, subject,
};

use crate::diagnosis::problems;
use crate::stacks::calls;

/// Of the blame for all locks of a kind that starts with `kind`, the share on `function`.
fn blame(run: &Run, kind: &str, function: &str) -> f64 {
    share_of_blame(of_kind(run, kind), function)
}

pub fn share_of_blame(locks: impl IntoIterator<Item = Figures>, function: &str) -> f64 {
    let (mut blamed, mut all) = (0.0, 0.0);
    for lock in locks {
        for stack in lock.0["holder_stacks"].as_array().unwrap() {
            let seconds = stack["seconds"].as_f64().unwrap();
            all += seconds;
            blamed += if calls(stack, function) { seconds } else { 0.0 };
        }
    }
    blamed / all
}

fn of_kind(run: &Run, kind: &str) -> Vec<Figures> {
    let mut locks = run.report.locks();
    locks.retain(|lock| lock.text("kind").starts_with(kind));
    locks
}

/// The worst lock has this kind and name, its waiting is the program's, and `rare_slow` is to blame.
#[track_caller]
fn assert_rare_slow_is_found(run: &Run, kind: &str, name: &str, how: &str) {
    let what = format!("{kind}, {how}");
    let finding = Figures(run.report.0["findings"][0].clone());
    let expected = if how == "sleeps" {
        "holder_blocked"
    } else {
        "long_hold"
    };
    assert_eq!(finding.0["problem"], expected, "{what}: {}", run.stderr);
    assert!(
        finding.text("kind").starts_with(kind)
            && finding.text("lock").contains(name)
            && finding.text("title").contains(finding.text("lock")),
        "{what}: {}",
        run.stderr
    );
    let found = of_kind(run, kind)
        .iter()
        .map(|lock| lock.seconds("wait_seconds"))
        .sum();
    let waited = run.truth().seconds("waited");
    // The spinning before a sleep is not seen. Under emulation it can take milliseconds.
    let slept = waited - run.truth().seconds("spun");
    assert_seconds_near(&what, found, (slept, waited), 5.0);
    let share = blame(run, kind, "rare_slow");
    println!("{what}: {:.1}% of the blame", 100.0 * share);
    assert!(share >= 0.9, "{what}: {share}\n{}", run.stderr);
}

#[test]
fn a_rare_slow_holder_of_each_c_lock_gets_the_blame() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("native_locks.c", &[], folder.path());
    for (lock, how, kind, name) in [
        ("semaphore", "burns", "semaphore", "table_lock"),
        ("semaphore", "sleeps", "semaphore", "table_lock"),
        ("futex", "burns", "futex_mutex", "table_lock"),
        ("futex_waitv", "sleeps", "futex_mutex", "table_lock"),
        ("shared_mutex", "burns", "pthread_mutex", "with_lock"),
        ("shared_semaphore", "sleeps", "semaphore", "with_lock"),
        ("flock", "sleeps", "flock", "orders-0.lock"),
        ("fcntl", "burns", "fcntl_lock", "orders-0.lock"),
        ("polled_flock", "burns", "flock", "orders-0.lock"),
        ("polled_fcntl", "sleeps", "fcntl_lock", "orders-0.lock"),
        ("sysv_semaphore", "sleeps", "sysv_semaphore", ""),
    ] {
        // Under emulation, a poller's tries are preempted by a holder that computes.
        let how = if in_guest() && lock.starts_with("polled") {
            "sleeps"
        } else {
            how
        };
        let run = run(&[], &program, &[lock, how, folder.path().to_str().unwrap()]);
        assert_rare_slow_is_found(&run, kind, name, how);
        assert_eq!(of_kind(&run, kind).len(), 1, "{}", run.stderr);
    }
}

#[test]
fn a_process_that_holds_a_polled_lock_and_seldom_waits_gets_the_blame() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("native_locks.c", &[], folder.path());
    let arguments = [
        "polled_flock",
        "first-sleeps",
        folder.path().to_str().unwrap(),
    ];
    let run = run(&[], &program, &arguments);
    assert_rare_slow_is_found(&run, "flock", "orders-0.lock", "sleeps");
}

#[test]
fn and_of_each_rust_lock() {
    needs_root!();
    for (kind, how, name) in [
        ("std_mutex", "burns", "STD_MUTEX"),
        ("std_mutex", "sleeps", "STD_MUTEX"),
        ("std_rwlock", "sleeps", "STD_RWLOCK"),
        ("parking_lot_mutex", "burns", "PARKED_MUTEX"),
        ("parking_lot_rwlock", "sleeps", "PARKED_RWLOCK"),
    ] {
        // Under emulation, a waiter's spin lasts for much of a hold that computes.
        let how = if in_guest() { "sleeps" } else { how };
        assert_rare_slow_is_found(&subject(&["rare", kind, how]), kind, name, how);
    }
}

#[test]
fn five_holders_each_get_their_share() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("native_locks.c", &[], folder.path());
    let (directory, subject) = (folder.path().to_str().unwrap(), binary("subject"));
    let in_c = |lock, how| (lock, &*program, vec![lock, how, directory]);
    let in_rust = |lock| (lock, &*subject, vec!["five", lock]);
    let mut asleep = vec!["semaphore", "futex", "shared_mutex", "shared_semaphore"];
    asleep.extend(["sysv_semaphore", "flock", "fcntl"]);
    asleep.extend(has_futex_wait().then_some("futex_wait"));
    let mut groups = vec![
        vec![in_c("futex_waitv", "five")],
        Vec::from_iter(asleep.into_iter().map(|lock| in_c(lock, "five-sleep"))),
        [
            "std_mutex",
            "std_rwlock",
            "parking_lot_mutex",
            "parking_lot_rwlock",
        ]
        .map(in_rust)
        .into(),
    ];
    if in_guest() {
        groups = groups.concat().into_iter().map(|one| vec![one]).collect();
    }
    for group in groups {
        let run = run_together(&group);
        assert_eq!(run.truths().count(), group.len(), "{}", run.stderr);
        for truth in run.truths() {
            let (service, mut locks) = (truth.text("lock"), run.report.locks());
            locks.retain(|lock| {
                lock.text("service") == service && lock.text("kind") != "unclassified"
            });
            let holders = [0, 1, 2, 3, 4].map(|number| format!("holder_{number}"));
            let all: f64 = holders.iter().map(|holder| truth.seconds(holder)).sum();
            for holder in holders {
                let (found, truth) = (
                    share_of_blame(locks.clone(), &holder),
                    truth.seconds(&holder) / all,
                );
                println!("{service}, {holder}: lockd {found:.3}, truth {truth:.3}");
                assert!((found - truth).abs() <= 0.05, "{}", run.stderr);
            }
        }
    }
}

/// It came with Linux 6.7.
fn has_futex_wait() -> bool {
    // SAFETY: the call fails for its flags, and touches no memory.
    unsafe { libc::syscall(455, 0, 0, 0, u32::MAX, 0, 0) };
    std::io::Error::last_os_error().raw_os_error() != Some(libc::ENOSYS)
}

#[test]
fn a_process_that_scribbles_on_its_locks_spoils_no_others_figures() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let [honest, scribbler] =
        ["native_locks.c", "scribble.c"].map(|source| compile(source, &[], folder.path()));
    let (lock, file) = (
        if has_futex_wait() {
            "futex_wait"
        } else {
            "futex_waitv"
        },
        folder.path().join("lock"),
    );
    let mut run = run_together(&[
        ("honest", &honest, vec![lock, "sleeps"]),
        ("scribbler", &scribbler, vec![file.to_str().unwrap()]),
    ]);
    let is_honest = |entry: &serde_json::Value| entry["service"] == "honest";
    assert!(!run.report.locks().iter().all(|lock| is_honest(&lock.0)));
    for list in ["locks", "findings"] {
        run.report.0[list].as_array_mut().unwrap().retain(is_honest);
    }
    assert_rare_slow_is_found(&run, "futex_mutex", "table_lock", "sleeps");
}

#[test]
fn a_preempted_holder_of_stds_mutex_is_named_as_such() {
    needs_root!();
    let run = subject(&["crowded-std", "long"]);
    assert!(
        problems(&run.report).contains(&"holder_preempted"),
        "{}",
        run.stderr
    );
    assert_eq!(run.report.0["stalls"][0]["cause"], "preempted");
    if in_guest() {
        return println!("NOT RUN: emulated CPUs take turns, so short holds never meet");
    }
    let run = subject(&["crowded-std", "short"]);
    assert!(
        problems(&run.report).contains(&"handoff_stalls"),
        "{}",
        run.stderr
    );
    // These threads queue far longer for a CPU, so the stalls are a finding only if the host has drawn them out.
    let run = subject(&["crowded-std", "rare"]);
    let is_noted = run.report.0["hints"]
        .to_string()
        .contains("STD_MUTEX come of that");
    let is_found = problems(&run.report).contains(&"handoff_stalls");
    assert_ne!(is_noted, is_found, "{}", run.stderr);
}

#[test]
fn the_kernels_locks_and_mallocs_have_names_holders_and_cures_of_their_own() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let (program, file) = (
        compile("kernel_locks.c", &[], folder.path()),
        folder.path().join("journal"),
    );
    for (mode, name, kind, cure) in [
        ("mmap", "mmap_lock", "kernel_rwsem", "Map, unmap"),
        (
            "inode",
            "inode of journal",
            "kernel_rwsem",
            "a file or a directory",
        ),
        ("malloc", "malloc", "libc_lock", "MALLOC_ARENA_MAX"),
    ] {
        let steal = Steal::start();
        let run = run(&[], &program, &[mode, file.to_str().unwrap()]);
        let finding = Figures(run.report.0["findings"][0].clone());
        assert_eq!(
            (finding.0["lock"].as_str(), finding.0["kind"].as_str()),
            (Some(name), Some(kind)),
            "{}",
            run.stderr
        );
        assert!(finding.text("cure").contains(cure), "{}", run.stderr);
        let (lock, away) = (run.report.lock(name), run.truth().seconds("away"));
        let truth = (less_steal(away, steal.seconds()), away);
        assert_seconds_near(mode, lock.seconds("wait_seconds"), truth, 10.0);
        let share = blame(&run, kind, "rare_slow");
        println!("{mode}: {:.1}% of the blame", 100.0 * share);
        assert!(share >= 0.9, "{mode}: {share}\n{}", run.stderr);
        let innermost = &lock.0["holder_stacks"][0]["frames"][0];
        assert_eq!(
            innermost["module"] == "[kernel]",
            mode != "malloc",
            "{innermost}"
        );
    }
}

#[test]
fn kernel_locks_agree_with_perf() {
    needs_root!();
    if in_guest() {
        return println!("NOT RUN: a guest has no tracefs for perf");
    }
    let folder = tempfile::tempdir().unwrap();
    let program = compile("kernel_locks.c", &[], folder.path());
    let [program, file, data] = [
        program,
        folder.path().join("journal"),
        folder.path().join("perf.data"),
    ]
    .map(|path| path.to_str().unwrap().to_owned());
    for (mode, name) in [("mmap", "mmap_lock"), ("inode", "inode of journal")] {
        // perf mounts tracefs if it must, so it gets mounts of its own.
        let record = [
            "--mount", "perf", "lock", "record", "-q", "-o", &data, "--", &program, mode, &file,
        ];
        let run = run(&[], "unshare", &record);
        let mut perf = Command::new("perf");
        let table = perf
            .args(["lock", "contention", "-i", &data])
            .output()
            .unwrap();
        let table = String::from_utf8(table.stderr).unwrap();
        let total = |row: &str| {
            let [_, time, unit, ..] = row.split_whitespace().collect::<Vec<_>>()[..] else {
                panic!("{table}");
            };
            let power = ["s", "ms", "us", "ns"]
                .iter()
                .position(|&known| known == unit);
            time.parse::<f64>().unwrap() / 1000f64.powi(power.unwrap() as i32)
        };
        let truth: f64 = table
            .lines()
            .filter(|row| row.contains("rwsem:"))
            .map(total)
            .sum();
        let is_it =
            |lock: &&Figures| (lock.text("service"), lock.text("lock")) == ("kernel_locks", name);
        let found = run
            .report
            .locks()
            .iter()
            .find(is_it)
            .map(|lock| lock.seconds("wait_seconds"));
        assert_seconds_near(mode, found.expect(&run.stderr), (truth, truth), 10.0);
    }
}

#[test]
fn a_spin_loop_is_an_estimate_in_a_named_function_and_can_be_silenced() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("native_locks.c", &[], folder.path());
    for lock in ["spin", "yield"] {
        let run = run(&[], &program, &[lock, "sleeps"]);
        let finding = Figures(run.report.0["findings"][0].clone());
        assert_eq!(
            (&finding.0["problem"], &finding.0["lock"]),
            (&"spin_loop".into(), &"take_spinning".into()),
            "{}",
            run.stderr
        );
        assert!(finding.0["evidence"].to_string().contains("estimate"));
        // A loop with no `pause` shows from its second sample on, which is a fifth of these spins.
        let spun = run.truth().seconds("spun");
        assert_seconds_near(
            lock,
            finding.seconds("seconds_lost"),
            (0.7 * spun, spun),
            20.0,
        );
    }
    let config = folder.path().join("lockd.toml");
    std::fs::write(&config, "polling = ['take_spinning']").unwrap();
    let flags = [
        "--config".as_ref(),
        config.as_os_str(),
        "--exe".as_ref(),
        program.as_os_str(),
    ];
    let daemon = Daemon::selecting(&flags);
    assert!(
        Command::new(&program)
            .args(["spin", "sleeps"])
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(daemon.report().0["verdict"], "clear");
}

#[test]
fn a_semaphore_of_musls_is_a_lock_too() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile_musl("native_locks.c", &[], folder.path());
    let run = run(&[], &program, &["semaphore", "sleeps"]);
    assert_rare_slow_is_found(&run, "semaphore", "table_lock", "sleeps");
}

#[test]
fn a_deadlock_across_processes_is_found_once() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let program = compile("crossed.c", &[], folder.path());
    for (locks, names) in [
        (["flock", "flock"], ["left.lock", "right.lock"]),
        (["mutex", "mutex"], ["tables+0x0", "tables+0x28"]),
        (["flock", "mutex"], ["left.lock", "tables+0x28"]),
    ] {
        let daemon = Daemon::selecting(&["--exe".as_ref(), program.as_os_str()]);
        let folder = tempfile::tempdir().unwrap();
        let mut parent = Process::start(Command::new(&program).args(locks).arg(folder.path()));
        parent.answer();
        let report = eventually("the cycle is found", || {
            Some(daemon.report()).filter(|report| report.0["deadlocks"][0].is_object())
        });
        assert_eq!(problems(&report), ["deadlock"]);
        let threads = report.0["deadlocks"][0]["threads"].as_array().unwrap();
        let mut awaited: Vec<_> = threads
            .iter()
            .map(|link| link["waits_for"].as_str().unwrap())
            .collect();
        awaited.sort_unstable();
        assert_eq!(awaited, names);
        assert!(
            threads[0]["pid"] != threads[1]["pid"]
                && threads.iter().any(|link| link["pid"] == parent.pid())
        );
    }
}
