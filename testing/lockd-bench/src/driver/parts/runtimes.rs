//! What lockd costs servers in Go, Java and Python, beside each runtime's own profiler.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use lockd_bench::counter::Running;
use lockd_bench::programs::servers::{Profiler, Server};
use lockd_bench::view::View;

use super::Run;
use crate::daemon::Daemon;
use crate::host;
use crate::loads::{self, THROUGHPUT, Watched};
use crate::sheet::{Bound, Sheet};

/// Each with the kinds of its locks, its seconds to warm up, and its target when exact. Java needs time to compile itself.
const SERVERS: [(Server, &str, u64, f64); 3] = [
    (Server::Prometheus, "go_", 1, 0.97),
    (Server::Tomcat, "java_", 6, 0.97),
    (Server::Gunicorn, "python_", 1, 0.90),
];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    for (server, kind, seconds, least) in SERVERS {
        let (name, warm_up) = (format!("{server:?}"), Duration::from_secs(seconds));
        let start = |profiler| anyhow::Ok(server.start(View::Alone, profiler)?.under_load());
        if run.wants(&format!("{name} unwatched")) {
            let Running { job, counter, .. } = &mut start(Profiler::Off)?;
            let mut daemon = Daemon::of(job)?;
            thread::sleep(warm_up);
            // Now, since what happens while it is off is a blind spot too.
            let blind_spots = daemon.report()?.blind_spots;
            ensure!(blind_spots.is_empty(), "lockd did not see into {name}");
            let load = Watched {
                name: &name,
                job,
                counter,
                kind: Some(kind),
            };
            load.switch(&mut daemon, run.rounds, sheet, host::pick(0.99, least))?;
        }
        if run.wants(&format!("{name} profiler")) && !host::is_own() {
            let cases = ["lockd", "own profiler"].map(|case| format!("{name}, {case}"));
            loads::alternate(&cases, run.rounds, sheet, warm_up, |case| {
                start([Profiler::Off, Profiler::On][case])
            })?;
            sheet.compare([&cases[0], &cases[1]], THROUGHPUT, Bound::AtLeast(0.97));
        }
    }
    Ok(())
}
