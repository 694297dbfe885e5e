//! What could slip past lockd is seen from its start, or counted, or shown as unknown.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{
    Daemon, Figures, Namespace, Process, binary, compile, compile_musl, copy_program, eventually,
    needs_root, run, seconds_of, subject,
};

use crate::config::Configured;
use crate::stacks::calls;

/// Runs a copy of `subject` that takes its lock ten times, within a few milliseconds of its start.
fn count_ten(command: &mut Command) {
    assert!(
        command
            .args(["count", "10"])
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[test]
fn a_process_born_into_a_cgroup_is_watched_from_its_start_even_if_the_cgroup_is_new() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let born_into = compile("born_into.c", &[], directory.path());
    let (path, other) = (
        Cgroup::unused_in_version_2(),
        Cgroup::at(Cgroup::unused_in_version_2()),
    );
    let daemon = Daemon::selecting(&["--cgroup".as_ref(), path.as_os_str()]);
    // As at each restart of a unit.
    for _ in 0..3 {
        let unit = Cgroup::at(path.clone());
        let below = Cgroup::at(path.join("workers"));
        for cgroup in [&unit, &below, &other] {
            count_ten(
                Command::new(&born_into)
                    .arg(&cgroup.path)
                    .arg(binary("subject")),
            );
        }
    }
    assert_eq!(daemon.report().lock("subject").count("acquisitions"), 60);
}

#[test]
fn a_replaced_executable_is_watched_from_its_start_and_a_namesake_is_not() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let place = |name: &str| directory.path().join(name);
    fs::create_dir(place("elsewhere")).unwrap();
    let (service, namesake) = (place("service"), place("elsewhere/service"));
    [&service, &namesake]
        .iter()
        .for_each(|path| copy_program(binary("subject"), path));
    let daemon = Daemon::selecting(&["--exe".as_ref(), service.as_os_str()]);
    for release in 0..4 {
        // A new file is moved into its place, or else a new link to one.
        let file = place(&format!("release-{release}"));
        copy_program(binary("subject"), &file);
        let new = if release < 2 {
            file
        } else {
            symlink(&file, place("link")).unwrap();
            place("link")
        };
        fs::rename(new, &service).unwrap();
        count_ten(&mut Command::new(&service));
        count_ten(&mut Command::new(&namesake));
        let locks = daemon.report().locks();
        let counted: u64 = locks
            .iter()
            .filter_map(|lock| lock.0["acquisitions"].as_u64())
            .sum();
        assert_eq!(counted, 10 * (release + 1));
    }
}

#[test]
fn a_sleep_that_was_under_way_counts_from_when_lockd_came() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let now = || seconds_of(libc::CLOCK_MONOTONIC);
    for (compile, kind, name) in [
        (compile as fn(&str, &[&str], &Path) -> _, "mutex", "gate"),
        (compile, "rwlock", "shared_gate"),
        (compile_musl, "mutex", "gate"),
    ] {
        let mut process =
            Process::start(Command::new(compile("gate.c", &[], directory.path())).arg(kind));
        process.answer();
        thread::sleep(Duration::from_millis(300));
        let starting = now();
        let daemon = Daemon::selecting(&["--pid", &process.pid().to_string()]);
        let serving = now();
        thread::sleep(Duration::from_millis(300));
        let opening = now();
        let entered = Figures(process.ask("")).seconds("entered");
        let lock = daemon.report().lock(name);
        let waited = lock.seconds("wait_seconds");
        assert!(
            (opening - serving..entered - starting).contains(&waited),
            "{lock:?}"
        );
        assert_eq!(lock.count("contentions"), 1);
        assert!(calls(&lock.0["waiter_stacks"][0], "pass_gate"), "{lock:?}");
    }
}

#[test]
fn a_quiet_futexs_series_lasts_as_long_as_its_process() {
    needs_root!(mostly_asleep);
    let (directory, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let program = compile("gate.c", &[], directory.path());
    let settings = format!("targets.exes = [{program:?}]\nlimits.series_expiry = \"10s\"");
    let Configured { daemon, .. } = &Configured::start(&namespace, &settings);
    let mut process = namespace.start(&mut Command::new(&program));
    process.answer();
    eventually("the thread waits", || daemon.report().find("gate"));
    process.ask("");
    eventually("the futex is evicted", || {
        (daemon.report().health().count("maps/futexes/entries") == 0).then_some(())
    });
    thread::sleep(Duration::from_secs(13));
    assert_eq!(daemon.report().lock("gate").count("contentions"), 1);
}

#[test]
fn a_lock_in_a_library_that_has_just_been_opened_has_its_name() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let plugin = compile("plugin_lock.c", &["-shared", "-fPIC"], directory.path());
    let program = compile("open_late.c", &[], directory.path());
    for flags in [&[][..], &["--preload"]] {
        let run = run(flags, &program, &[plugin.to_str().unwrap()]);
        assert_eq!(
            run.report.locks()[0].text("lock"),
            "plugin_table",
            "{}",
            run.stderr
        );
    }
}

#[test]
fn wasted_spin_is_unknown_while_a_writer_keeps_the_probes_off() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let plugin = directory.path().join("libplugin.so");
    copy_program(binary("examples/libplugin.so"), &plugin);
    let mut host =
        Process::start(Command::new(compile("load_plugin.c", &[], directory.path())).arg(&plugin));
    let daemon = Daemon::selecting(&["--pid", &host.pid().to_string()]);
    let mut wasted = || {
        host.ask("");
        daemon.report().lock("plugin").0["wasted_spin_seconds"].as_f64()
    };
    let before = eventually("the probes are on", || {
        wasted().filter(|&wasted| wasted > 0.1)
    });

    let writer = fs::File::options().write(true).open(&plugin).unwrap();
    assert_eq!(wasted(), None);
    assert!(
        !daemon
            .get("/metrics")
            .contains("lockd_wasted_spin_seconds_total{")
    );
    drop(writer);
    let after = eventually("the probes are back", &mut wasted);
    assert!(after >= before && wasted().unwrap() > after);
}

#[test]
fn a_stall_that_is_evicted_is_counted_and_told_in_plain_words() {
    needs_root!();
    let run = subject(&["crowded-stall"]);
    let mut drops = run.report.drops();
    // Whether the daemon keeps up with the stacks of such a crowd depends on the machine.
    drops.retain(|reason| reason != "stack_not_sent");
    assert_eq!(drops, ["stall_evicted"]);
    assert!(
        run.stderr.contains("Note: Stalls that were forgotten"),
        "{}",
        run.stderr
    );
    assert!(!run.stderr.contains("switch_not_seen"), "{}", run.stderr);
}
