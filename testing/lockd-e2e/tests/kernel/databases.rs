//! Debian's databases, against their own accounts of their waiting.

use std::collections::BTreeMap;
use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use lockd_bench::job::Job;
use lockd_bench::programs::databases::{MariaDb, Postgres, debians_postgres};
use lockd_e2e::{
    Daemon, Report, Steal, assert_seconds_near, compile, eventually, less_steal, needs_root, run,
    write_program,
};
use rustix::process::Signal;

use crate::native::share_of_blame;
use crate::runtimes::{rows, source, versions, waiting};

fn watch(server: &Job) -> Daemon {
    Daemon::selecting(&["--pid", &server.pid().to_string()])
}

#[track_caller]
fn assert_clear(daemon: &Daemon) {
    let report = daemon.report().0;
    assert_eq!(
        report["verdict"], "clear",
        "{} {}",
        report["findings"], report["blind_spots"]
    );
}

#[track_caller]
fn assert_cure(report: &Report, lock: &str, words: &str) {
    let findings = report.0["findings"].as_array().unwrap();
    let mut cures = findings
        .iter()
        .filter(|finding| finding["lock"] == lock)
        .map(|finding| finding["cure"].as_str().unwrap());
    assert!(cures.any(|cure| cure.contains(words)), "{findings:#?}");
}

/// It outlasts pgbench. Each sample stands for the time since the one before.
const SAMPLE: &str = "do $$ declare before timestamptz; sampled timestamptz := clock_timestamp(); begin
while sampled < now() + '4.5 s' loop
    perform pg_stat_clear_snapshot(), pg_sleep(random() / 100);
    before := sampled; sampled := clock_timestamp();
    insert into seen select wait_event_type || ':' || wait_event, extract(epoch from sampled - before) from pg_stat_activity
        where wait_event_type in ('Lock', 'LWLock') or wait_event ~ 'GroupUpdate|SpinDelay|BufferPin';
end loop; end $$";

/// The server's own names say which events of the other types are locks.
fn assert_other_types_are_told_apart(server: &Postgres) {
    let (daemon, folder) = (watch(&server.job), tempfile::tempdir().unwrap());
    let names = folder.path().join("names");
    let flags = ["-shared", "-fPIC", &format!("-DNAMES={names:?}")];
    let library = compile("postgres_waits.c", &flags, folder.path());
    let load = server
        .sql(&[&format!("load '{}'", library.display())])
        .output()
        .unwrap();
    let names = fs::read_to_string(names).unwrap_or_else(|_| panic!("{load:?}"));
    let naps = BTreeMap::from_iter(names.lines().map(|line| line.split_once(' ').unwrap()));
    assert!(naps.len() >= 3, "{names}");
    let report = daemon.report();
    for (name, seconds) in &naps {
        let (found, seconds) = (
            report.lock(name).seconds("wait_seconds"),
            seconds.parse().unwrap(),
        );
        assert_seconds_near(name, found, (0.1, seconds), 10.0);
    }
    for lock in report.locks() {
        let name = lock.text("lock");
        let is_known = naps.contains_key(name) || name.starts_with("LWLock:");
        assert!(
            is_known || !lock.text("kind").starts_with("postgres_"),
            "{name}"
        );
    }
}

/// How many of the server's processes have this value in a column of `pg_stat_activity`.
fn backends_with(server: &Postgres, column: &str, value: &str) -> u32 {
    let query = format!("select count(*) from pg_stat_activity where {column} = '{value}'");
    let count = Job::run(&mut server.sql(&[&query])).unwrap().stdout;
    count.trim_end().parse().unwrap()
}

/// lockd hears of the first waits only when the backends that waited have gone.
fn assert_waits_of_ended_backends_are_named(server: &Postgres) {
    let daemon = watch(&server.job);
    assert_clear(&daemon);
    daemon.process.signal(Signal::STOP);
    server.pgbench(&["-c", "8", "-t", "20"]).unwrap();
    eventually("the backends have gone", || {
        (backends_with(server, "application_name", "pgbench") == 0).then_some(())
    });
    daemon.process.signal(Signal::CONT);
    let lock = daemon.report().lock("Lock:transactionid");
    assert!(lock.seconds("wait_seconds") > 0.0, "{lock:?}");
}

#[test]
fn postgres_is_clear_until_pgbench_writes_and_then_agrees_with_its_own_view() {
    needs_root!();
    for programs in versions("LOCKD_E2E_POSTGRES", debians_postgres().to_str().unwrap()) {
        println!("{}", programs.display());
        let server = Postgres::start(&programs).unwrap();
        let daemon = watch(&server.job);
        thread::sleep(Duration::from_secs(1));
        assert_clear(&daemon);
        server
            .pgbench(&["-S", "-c", "8", "-R", "2000", "-T", "2"])
            .unwrap();
        assert_clear(&daemon);

        let sampled = thread::scope(|scope| {
            scope.spawn(|| server.pgbench(&["-c", "24", "-j", "2", "-T", "4"]).unwrap());
            let mut sampler = server.sql(&[
                "create temp table seen(name text, seconds float)",
                SAMPLE,
                "select name, count(*), sum(seconds) from seen group by 1",
            ]);
            Job::run(&mut sampler).unwrap().stdout
        });
        let seen = Vec::from_iter(sampled.lines().map(|line| {
            let cells = Vec::from_iter(line.split('|'));
            let [count, seconds] = [cells[1], cells[2]].map(|cell| cell.parse::<f64>().unwrap());
            (cells[0], count, seconds)
        }));
        let waited: f64 = seen.iter().map(|(_, _, seconds)| seconds).sum();
        let report = daemon.report();
        let mut locks = report.locks();
        locks.retain(|lock| lock.text("kind").starts_with("postgres_"));
        assert!(
            seen.iter().map(|(_, count, _)| count).sum::<f64>() > 2000.0,
            "{seen:?}"
        );
        assert_seconds_near("all locks", waiting(&locks), (waited, waited), 10.0);
        for (name, count, seconds) in &seen {
            let own = rows(&report, "postgres_", name);
            let (found, truth) = (waiting(&own) / waiting(&locks), seconds / waited);
            println!("{name}: lockd {found:.3}, pg_stat_activity {truth:.3}");
            assert!(
                (found - truth).abs() <= 0.05 && (*count < 5.0 || !own.is_empty()),
                "{locks:?}"
            );
        }
        assert!(
            locks
                .iter()
                .all(|lock| !lock.text("lock").ends_with(|c: char| c.is_ascii_digit())),
            "{locks:?}"
        );
        assert_cure(&report, "Lock:transactionid", "pg_blocking_pids");
        drop(daemon);
        // These waits are too few and too short for a survey.
        if !lockd_e2e::is_surveyed() {
            assert_other_types_are_told_apart(&server);
            assert_waits_of_ended_backends_are_named(&server);
        }

        // One wait, which began before the daemon did, for a holder that sleeps in its transaction.
        let update = "update pgbench_branches set bbalance = 0";
        let holder =
            Job::start(&mut server.sql(&["begin", update, "select pg_sleep(4)", "commit"]))
                .unwrap();
        eventually("it holds the row", || {
            (backends_with(&server, "wait_event", "PgSleep") == 1).then_some(())
        });
        let asked = Instant::now();
        let waiter = Job::start(&mut server.sql(&[update])).unwrap();
        eventually("the other waits", || {
            (backends_with(&server, "wait_event", "transactionid") == 1).then_some(())
        });
        let daemon = watch(&server.job);
        [holder, waiter]
            .into_iter()
            .for_each(|job| drop(job.finish().unwrap()));
        let lock = daemon.report().lock("Lock:transactionid");
        assert!(
            (0.5..asked.elapsed().as_secs_f64()).contains(&lock.seconds("wait_seconds"))
                && lock.0["holder_stacks"][0]["frames"]
                    .to_string()
                    .contains("PostgresMain"),
            "{lock:?}"
        );
    }
}

#[test]
fn a_postgres_that_has_not_been_run_is_named() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut bytes = fs::read(debians_postgres().join("postgres")).unwrap();
    let places = Vec::from_iter(memchr::memmem::find_iter(&bytes, b"(PostgreSQL) 15"));
    places.into_iter().for_each(|at| bytes[at + 14] = b'9');
    let program = folder.path().join("postgres");
    write_program(&program, bytes);
    // It needs no data to read its settings from a pipe, and waits there for a writer.
    let script =
        "cd \"$(dirname \"$0\")\"; mkfifo postgresql.conf; timeout -s KILL 2.5 \"$0\" -C port -D .";
    let run = run(&[], "/bin/sh", &["-c", script, program.to_str().unwrap()]);
    assert_eq!(run.report.0["verdict"], "incomplete", "{}", run.stderr);
    let spots = run.report.0["blind_spots"].to_string();
    assert!(spots.contains("PostgreSQL 19"), "{spots}");
}

#[test]
fn mariadb_is_clear_until_sysbench_writes_and_then_agrees_with_its_own_count() {
    needs_root!();
    let server = MariaDb::start().unwrap();
    let daemon = watch(&server.job);
    thread::sleep(Duration::from_secs(1));
    assert_clear(&daemon);
    server
        .sysbench("oltp_read_only", &["--threads=8", "--rate=200", "--time=2"])
        .unwrap();
    assert_clear(&daemon);

    server
        .sysbench("oltp_read_write", &["--threads=32", "--time=4"])
        .unwrap();
    let status = Job::run(&mut server.sql("show global status like 'Innodb_row_lock_time'"))
        .unwrap()
        .stdout;
    let truth = status
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1e3;
    let report = daemon.report();
    assert_seconds_near(
        "row locks",
        report.lock("InnoDB row locks").seconds("wait_seconds"),
        (truth, truth),
        10.0,
    );
    assert_cure(&report, "InnoDB row locks", "COMMIT");

    // The only wait at its place, so the kernel has no verdict as it begins.
    let mut holder = Job::start(
        &mut server.sql("lock tables sbtest.sbtest1 write; select 1; select sleep(1.5)"),
    )
    .unwrap();
    holder
        .until("has the table", |printed| {
            (!printed.stdout.is_empty()).then_some(())
        })
        .unwrap();
    let asked = Instant::now();
    Job::run(&mut server.sql("select count(*) from sbtest.sbtest1")).unwrap();
    let (waited, found) = (
        asked.elapsed().as_secs_f64(),
        daemon
            .report()
            .lock("metadata locks")
            .seconds("wait_seconds"),
    );
    assert_seconds_near("metadata locks", found, (waited - 0.2, waited), 10.0);
}

/// Debian has no MySQL, so a program with its functions' names stands in.
#[test]
fn mysqls_other_waits_inside_innodb_are_no_row_locks() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let run = run(&[], compile("mysqld.cpp", &[], folder.path()), &[]);
    for name in ["InnoDB latches", "InnoDB row locks"] {
        let (found, truth) = (
            run.report.lock(name).seconds("wait_seconds"),
            run.truth().seconds(name),
        );
        assert_seconds_near(name, found, (truth, truth), 10.0);
    }
}

#[test]
fn sqlites_busy_waits_go_by_the_file_and_blame_the_slow_writer() {
    needs_root!();
    for (mode, how) in [
        ("delete", "processes"),
        ("wal", "processes"),
        ("wal", "threads"),
        ("wal", "readers"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("queue.db");
        let steal = Steal::start();
        let run = run(
            &[],
            "/usr/bin/python3",
            &[
                "-B",
                &source("sqlite_writers.py"),
                file.to_str().unwrap(),
                mode,
                how,
            ],
        );
        if how == "readers" {
            assert_eq!(run.report.0["verdict"], "clear", "{}", run.stderr);
            continue;
        }
        let (rows, waited) = (
            rows(&run.report, "sqlite_busy", "queue.db"),
            run.truth().seconds("waited"),
        );
        assert_seconds_near(
            &format!("{mode}, {how}"),
            waiting(&rows),
            (less_steal(waited, steal.seconds()), waited),
            10.0,
        );
        assert_cure(&run.report, "queue.db", "BEGIN and COMMIT");
        assert!(share_of_blame(rows, "rare_slow") > 0.8, "{}", run.stderr);
    }
}

#[test]
fn rocksdbs_writers_queue_behind_a_leader() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let database = format!("--db={}", folder.path().display());
    let run = run(
        &[],
        "db_bench",
        &[
            &database,
            "--benchmarks=fillrandom",
            "--sync",
            "--threads=8",
            "--duration=2",
            "--compression_type=none",
            "--enable_write_thread_adaptive_yield=false",
        ],
    );
    assert_eq!(
        run.report.locks()[0].text("lock"),
        "RocksDB write queue",
        "{}",
        run.stderr
    );
    assert_cure(&run.report, "RocksDB write queue", "WriteBatch");
    assert!(run.report.0["blind_spots"][0].is_null(), "{}", run.stderr);
}
