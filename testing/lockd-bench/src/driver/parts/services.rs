//! Five services that one daemon watches together, beside what other profilers cost them.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lockd_bench::job::Job;
use lockd_bench::programs::databases::{Postgres, debians_postgres};
use lockd_bench::programs::redis::Redis;
use lockd_bench::programs::servers::{Profiler, Server};
use lockd_bench::view::View;

use super::Run;
use crate::daemon::Daemon;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::usage::{cpu_seconds, memory};

const THROUGHPUT: &str = "per second";
const CPU: &str = "% of a core";
const MEMORY: &str = "peak MB with maps";
const START: &str = "seconds to start";
const CASES: [&str; 5] = ["lockd", "plain", "perf lock", "bpftrace", "Flight Recorder"];
const JAVA: &str = "Tomcat";
/// For a profiler to attach, and to take its first look.
const SETTLING: Duration = Duration::from_secs(3);

type Service<'a> = (&'static str, u32, &'a dyn Fn() -> Result<f64>);

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let (postgres, redis) = (Postgres::start(&debians_postgres())?, Redis::start()?);
    let start = |server: Server| server.start(View::Alone, Profiler::Off);
    let (nginx, go) = (start(Server::Nginx)?, start(Server::Prometheus)?);
    let java = start(Server::Tomcat)?;
    // It needs time to compile itself.
    java.load(20.0)?;
    let services: [Service; 5] = [
        ("PostgreSQL", postgres.job.pid(), &|| {
            postgres.pgbench(&["-c", "8", "-T", "2"])
        }),
        ("Redis", redis.job.pid(), &|| redis.load()),
        ("nginx", nginx.server.job.pid(), &|| nginx.load(1.5)),
        ("Prometheus", go.server.job.pid(), &|| go.load(1.5)),
        (JAVA, java.server.job.pid(), &|| java.load(1.5)),
    ];
    let pids = services.map(|(_, pid, _)| pid);
    for case in interleave(&CASES, run.rounds) {
        let load = |sheet: &mut Sheet| {
            let is_loaded = |(name, ..): &&Service| case != "Flight Recorder" || *name == JAVA;
            for (name, _, load) in services.iter().filter(is_loaded) {
                sheet.add(&format!("{case} {name}"), THROUGHPUT, load()?);
            }
            Ok(())
        };
        match case {
            "lockd" => under_lockd(&pids, sheet, load)?,
            "perf lock" => under_perf(&pids, || load(sheet))?,
            "bpftrace" => under_bpftrace(&pids, || load(sheet))?,
            "Flight Recorder" => {
                // Its start and its end each make Java compile much anew.
                let warm_up = || java.load(5.0).map(drop);
                under_recorder(java.server.job.pid(), || {
                    warm_up().and_then(|()| load(sheet))
                })?;
                warm_up()?;
            }
            _ => load(sheet)?,
        }
    }
    for case in CASES.into_iter().filter(|&case| case != "plain") {
        for (name, ..) in services {
            let cases = [case, "plain"].map(|case| format!("{case} {name}"));
            sheet.compare([&cases[0], &cases[1]], THROUGHPUT, Bound::AtLeast(0.98));
        }
    }
    for (figure, most) in [(CPU, 1.0), (MEMORY, 100.0), (START, 1.0)] {
        sheet.judge("daemon", figure, Bound::AtMost(most));
    }
    Ok(())
}

fn under_lockd(
    pids: &[u32],
    sheet: &mut Sheet,
    load: impl Fn(&mut Sheet) -> Result<()>,
) -> Result<()> {
    let start = Instant::now();
    let daemon = Daemon::start(pids.iter().map(|pid| format!("--pid={pid}")))?;
    sheet.add("daemon", START, start.elapsed().as_secs_f64());
    thread::sleep(SETTLING);
    let pid = daemon.job.pid();
    let (start, before) = (Instant::now(), cpu_seconds(pid)?);
    load(sheet)?;
    daemon.get("/metrics")?;
    let share = (cpu_seconds(pid)? - before) / start.elapsed().as_secs_f64();
    sheet.add("daemon", CPU, 100.0 * share);
    sheet.add("daemon", MEMORY, memory(pid)?.peak_with_maps());
    let locks = daemon.report()?.locks;
    for start in ["postgres_", "go_", "java_"] {
        let has_seen = locks.iter().any(|lock| lock.kind.starts_with(start));
        ensure!(has_seen, "lockd saw no lock of a kind {start}*");
    }
    Ok(())
}

/// Both tools need tracefs, which they get in a mount namespace of their own.
fn tracing(program: &str) -> Command {
    let mut command = Command::new("unshare");
    let script = "mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
        mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug
        exec \"$@\"";
    command.args(["--mount", "sh", "-c", script, "sh", program]);
    command
}

fn under_perf(pids: &[u32], load: impl FnOnce() -> Result<()>) -> Result<()> {
    let mut all = Vec::from_iter(pids.iter().map(u32::to_string));
    for pid in pids {
        let children = Command::new("pgrep")
            .arg(format!("--parent={pid}"))
            .output()?;
        all.extend(String::from_utf8(children.stdout)?.lines().map(Into::into));
    }
    let folder = tempfile::tempdir()?;
    let flags = [
        "lock",
        "record",
        "--no-buildid",
        "--no-buildid-cache",
        "--pid",
        &all.join(","),
    ];
    let perf = Job::start(tracing("perf").args(flags).current_dir(&folder))?;
    thread::sleep(SETTLING / 3);
    load()?;
    let log = perf.interrupt()?.stderr;
    ensure!(
        log.contains("Captured and wrote"),
        "perf recorded nothing: {log}"
    );
    Ok(())
}

/// The time off a CPU, by the user stack.
fn under_bpftrace(pids: &[u32], load: impl FnOnce() -> Result<()>) -> Result<()> {
    let is_chosen = |pid| format!("pid == {pid} || curtask->real_parent->tgid == {pid}");
    let chosen = Vec::from_iter(pids.iter().map(is_chosen)).join(" || ");
    let script = format!(
        r#"interval:ms:500 {{ printf("attached\n"); }}
        tracepoint:sched:sched_switch {{
            if ({chosen}) {{ @since[tid] = nsecs; @stack[tid] = ustack; }}
            $next = (uint64)args->next_pid;
            if (@since[$next]) {{
                @off[@stack[$next]] = sum(nsecs - @since[$next]); @switches = count(); delete(@since[$next]);
            }}
        }}
        END {{ clear(@off); clear(@stack); clear(@since); }}"#
    );
    let mut bpftrace = Job::start(tracing("bpftrace").args(["-B", "line", "-e", &script]))?;
    bpftrace.until("attaches", |printed| printed.stdout.find("attached"))?;
    load()?;
    let printed = bpftrace.interrupt()?;
    ensure!(
        printed.stdout.contains("@switches: "),
        "bpftrace saw nothing: {printed:?}"
    );
    Ok(())
}

fn under_recorder(pid: u32, load: impl FnOnce() -> Result<()>) -> Result<()> {
    let ask = |words: &[&str], answer: &str| {
        let printed = Job::run(Command::new("jcmd").arg(pid.to_string()).args(words))?;
        ensure!(printed.stdout.contains(answer), "{}", printed.stdout);
        Ok(())
    };
    ask(
        &["JFR.start", "name=bench", "settings=profile"],
        "Started recording",
    )?;
    load()?;
    ask(&["JFR.stop", "name=bench"], "Stopped recording")
}
