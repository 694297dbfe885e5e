//! What lockd costs servers in Go, Java and Python, beside each runtime's own profiler.

use anyhow::{Result, ensure};
use lockd_bench::programs::servers::{Profiler, Server};
use lockd_bench::view::View;

use super::Run;
use crate::build::Executable::Lockd;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};

const THROUGHPUT: &str = "thousand per second";

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let lockd = Lockd.path();
    // Java needs time to compile itself.
    for (server, seconds) in [
        (Server::Prometheus, [0.5, 2.5]),
        (Server::Tomcat, [6.0, 2.5]),
        (Server::Gunicorn, [0.5, 2.5]),
    ] {
        let [watched, plain, profiled] =
            ["lockd", "plain", "own profiler"].map(|case| format!("{case} {server:?}"));
        let cases = [
            (&watched, View::Run(&lockd), Profiler::Off),
            (&plain, View::Alone, Profiler::Off),
            (&profiled, View::Alone, Profiler::On),
        ];
        for (case, view, profiler) in interleave(&cases, run.rounds) {
            let outcome = server.run(view, profiler, seconds)?;
            sheet.add(
                case,
                THROUGHPUT,
                outcome.operations as f64 / outcome.seconds / 1e3,
            );
            // A profiler that saw nothing would look free.
            if let Some(report) = outcome.report {
                ensure!(
                    report.blind_spots.is_empty() && !report.locks.is_empty(),
                    "lockd did not see into {server:?}"
                );
            }
        }
        sheet.compare([&watched, &plain], THROUGHPUT, Bound::AtLeast(0.97));
        sheet.compare([&watched, &profiled], THROUGHPUT, Bound::AtLeast(0.97));
    }
    Ok(())
}
