//! What a driver needs but lockd is not to watch. Each staging gets its own.

use std::ffi::OsString;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde::Deserialize;
use tempfile::TempDir;

use crate::payments;
use crate::process::{self, Server};

const POSTGRES_PROGRAMS: &str = "usr/lib/postgresql/15/bin";

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Backend {
    Payments,
    Postgres,
    PostgresData,
    Redis,
}

/// A staging's working folder, its running backends, and the variables that lead to them.
pub struct Surroundings {
    pub environment: Vec<(&'static str, OsString)>,
    // Before the folder, so that the servers end before their files go.
    servers: Vec<Server>,
    folder: TempDir,
}

impl Surroundings {
    pub fn prepare(backends: &[Backend], tools: &Path, log: &Path) -> Result<Self> {
        let mut this = Self {
            environment: vec![("TOOLS", tools.into())],
            servers: Vec::new(),
            folder: TempDir::with_prefix("lockd-incident-")?,
        };
        for backend in backends {
            match backend {
                Backend::Payments => {
                    this.set("PAYMENTS_URL", format!("http://{}/", payments::address()?));
                }
                Backend::Postgres => this.start_postgres(tools, log)?,
                Backend::PostgresData => this.create_cluster(tools)?,
                Backend::Redis => this.start_redis(tools, log)?,
            }
        }
        Ok(this)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn set(&mut self, name: &'static str, value: impl Into<OsString>) {
        self.environment.push((name, value.into()));
    }

    /// PostgreSQL refuses to run as root, so it gets another user id in a namespace.
    fn postgres_command(&self, tools: &Path, program: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--map-user=65534", "--map-group=65534"]);
        command.arg(tools.join(POSTGRES_PROGRAMS).join(program));
        command.current_dir(self.folder());
        command.envs(self.environment.iter().cloned());
        command
    }

    fn create_cluster(&mut self, tools: &Path) -> Result<()> {
        self.set("PGBIN", tools.join(POSTGRES_PROGRAMS));
        self.set("PGDATA", self.folder().join("postgres"));
        self.set("PGHOST", "127.0.0.1");
        self.set("PGPORT", free_port()?.to_string());
        self.set("PGUSER", "postgres");
        self.set("PGDATABASE", "postgres");
        self.set("PGSSLMODE", "disable");
        let mut initdb = self.postgres_command(tools, "initdb");
        initdb.args(["--no-sync", "--no-locale", "--encoding=UTF8"]);
        process::output(initdb.args(["--auth=trust", "--username=postgres"])).map(drop)
    }

    fn start_postgres(&mut self, tools: &Path, log: &Path) -> Result<()> {
        self.create_cluster(tools)?;
        let mut postgres = self.postgres_command(tools, "postgres");
        let mut server = Server::start(postgres.args(["-F", "-h", "127.0.0.1", "-k", ""]), log)?;
        let mut probe = self.postgres_command(tools, "pg_isready");
        server.wait_until(|| process::output(&mut probe).ok())?;
        self.servers.push(server);
        Ok(())
    }

    fn start_redis(&mut self, tools: &Path, log: &Path) -> Result<()> {
        let port = free_port()?;
        self.set("REDIS_PORT", port.to_string());
        // Debian's redis-server is a link to this file, which acts on the name that it is called by.
        let mut redis = Command::new(tools.join("usr/bin/redis-check-rdb"));
        redis.arg0("redis-server").current_dir(self.folder());
        redis.args(["--bind", "127.0.0.1", "--port", &port.to_string()]);
        let mut server = Server::start(redis.args(["--save", ""]), log)?;
        server.wait_until(|| TcpStream::connect(("127.0.0.1", port)).ok())?;
        self.servers.push(server);
        Ok(())
    }
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}
