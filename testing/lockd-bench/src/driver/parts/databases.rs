//! What lockd costs PostgreSQL and MariaDB while their clients queue for rows.

use anyhow::{Result, ensure};
use lockd_bench::job::Job;
use lockd_bench::programs::databases::{MariaDb, Postgres, debians_postgres};

use super::Run;
use crate::daemon::Daemon;
use crate::order::halves;
use crate::sheet::{Bound, Sheet};

const THROUGHPUT: &str = "transactions per second";

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let postgres = Postgres::start(&debians_postgres())?;
    compare(
        run,
        sheet,
        ("pgbench", "postgres_lock"),
        &postgres.job,
        || postgres.pgbench(&["-c", "24", "-j", "2", "-T", "3"]),
    )?;
    drop(postgres);
    let mariadb = MariaDb::start()?;
    compare(
        run,
        sheet,
        ("sysbench", "mysql_row_lock"),
        &mariadb.job,
        || mariadb.sysbench("oltp_read_write", &["--threads=32", "--time=3"]),
    )
}

fn compare(
    run: &Run,
    sheet: &mut Sheet,
    (name, kind): (&str, &str),
    server: &Job,
    load: impl Fn() -> Result<f64>,
) -> Result<()> {
    let [watched, plain] = ["lockd", "plain"].map(|case| format!("{case} {name}"));
    for (_, is_watched) in halves(run.rounds) {
        let daemon = is_watched.then(|| Daemon::of(server)).transpose()?;
        sheet.add(
            if is_watched { &watched } else { &plain },
            THROUGHPUT,
            load()?,
        );
        // A profiler that saw nothing would look free.
        if let Some(daemon) = daemon {
            ensure!(
                daemon.report()?.locks.iter().any(|lock| lock.kind == kind),
                "lockd saw no {kind}"
            );
        }
    }
    sheet.compare([&watched, &plain], THROUGHPUT, Bound::AtLeast(0.97));
    Ok(())
}
