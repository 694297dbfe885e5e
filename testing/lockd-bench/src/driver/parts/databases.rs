//! What lockd costs PostgreSQL and MariaDB while their clients queue for rows.

use anyhow::Result;
use lockd_bench::counter::Counter;
use lockd_bench::job::Job;
use lockd_bench::programs::databases::{MariaDb, Postgres, debians_postgres};

use super::Run;
use crate::daemon::Daemon;
use crate::host;
use crate::loads::Watched;
use crate::sheet::Sheet;

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let mut compare = |name, kind, least, job: &Job, mut clients: Counter| {
        let load = Watched {
            name,
            job,
            counter: &mut clients,
            kind: Some(kind),
        };
        load.switch(
            &mut Daemon::of(job)?,
            run.rounds,
            sheet,
            host::pick(0.99, least),
        )
    };
    if run.wants("pgbench") {
        let server = Postgres::start(&debians_postgres())?;
        let clients = server.load(&["-c", "24", "-j", "2"])?;
        compare("pgbench", "postgres_lock", 0.92, &server.job, clients)?;
    }
    if run.wants("MariaDB") {
        let server = MariaDb::start()?;
        compare(
            "MariaDB",
            "mysql_row_lock",
            0.97,
            &server.job,
            server.load(32)?,
        )?;
    }
    Ok(())
}
