//! Programs that never heard of lockd, each set up so that one of its locks is hot.
//!
//! A run fails unless the program's own results are right.

pub mod databases;
pub mod memcached;
pub mod redis;
mod rocksdb;
mod scripts;
pub mod servers;
pub mod staged;
mod sysbench;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::counter::Running;
use crate::report::Report;
use crate::view::View;

/// The threads or connections that compete in each program.
const THREADS: u64 = 8;
/// The seconds for which a program is told to run, where it is to run until it is ended.
const ENDLESS: u32 = 86_400;

/// A program and its workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// `sysbench mutex` on one mutex.
    SysbenchMutex,
    /// `sysbench threads` on one mutex, whose holder yields.
    SysbenchThreads,
    /// The same on two, which switches more.
    SysbenchTwoLocks,
    /// memcached, whose clients increment one key.
    Memcached,
    /// RocksDB's `db_bench readrandom`, with a block cache of one shard.
    DbBench,
    /// Rust threads that count words in a map behind std's `Mutex`.
    StdMutex,
    /// CPython threads that give up the interpreter lock for each checksum.
    Python,
}

/// A program with the files that it needs.
pub struct Prepared {
    program: Program,
    folder: TempDir,
}

/// A run that gave the right results.
#[derive(Debug)]
pub struct Outcome {
    /// How many operations it did. Each takes the hot lock at least once.
    pub operations: u64,
    /// How long they took, without the program's start and end.
    pub seconds: f64,
    /// What lockd found, unless the program ran alone.
    pub report: Option<Report>,
}

impl Program {
    /// Does the work that no run should include.
    pub fn prepare(self) -> Result<Prepared> {
        let folder = TempDir::new()?;
        match self {
            Self::DbBench => rocksdb::fill(folder.path())?,
            Self::StdMutex => scripts::compile_rust(folder.path())?,
            _ => {}
        }
        Ok(Prepared {
            program: self,
            folder,
        })
    }
}

impl Prepared {
    /// Starts the workload with no end.
    pub fn start(&self, view: View) -> Result<Running> {
        match self.program {
            Program::SysbenchMutex => bail!("sysbench mutex shows no progress before its end"),
            Program::SysbenchThreads => sysbench::start_threads(view, 1),
            Program::SysbenchTwoLocks => sysbench::start_threads(view, 2),
            Program::Memcached => memcached::start_incrementing(view),
            Program::DbBench => rocksdb::start(view),
            Program::StdMutex => scripts::start_rust(view, self.folder.path()),
            Program::Python => scripts::start_python(view),
        }
    }

    /// Runs the workload once.
    pub fn run(&self, view: View) -> Result<Outcome> {
        let folder = self.folder.path();
        match self.program {
            Program::SysbenchMutex => sysbench::mutex(view),
            Program::SysbenchThreads => sysbench::threads(view, 1),
            Program::SysbenchTwoLocks => sysbench::threads(view, 2),
            Program::Memcached => memcached::increment(view, &memcached::debian()),
            Program::DbBench => rocksdb::read(view, folder),
            Program::StdMutex => scripts::rust(view, folder),
            Program::Python => scripts::python(view),
        }
    }
}

/// The distribution's build of a program: as `cargo xtask` unpacked it, or as it is installed.
/// The path comes last, since a version manager may have put a wrapper script there.
fn packaged(name: &str) -> PathBuf {
    let places = [crate::target_dir().join("tools/usr/bin"), "/usr/bin".into()];
    let mut files = places.into_iter().map(|place| place.join(name));
    files.find(|file| file.exists()).unwrap_or(name.into())
}

/// A file in this crate's folder `programs`.
pub fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("programs")
        .join(name)
}

/// The first number that follows a `label` in a program's output.
fn number_after(output: &str, label: &str) -> Result<f64> {
    let leading = |rest: &str| {
        let is_end = |c: char| !c.is_ascii_digit() && c != '.';
        rest.trim_start().split(is_end).next()?.parse().ok()
    };
    let number = output.split(label).skip(1).find_map(leading);
    number.with_context(|| format!("no number follows `{label}` in:\n{output}"))
}

#[test]
fn a_label_without_a_number_is_passed_over() {
    let output = "3 rate: 0 ops/second\n55 ops/sec 7.25s";
    assert_eq!(number_after(output, "ops/sec").unwrap(), 7.25);
    assert!(number_after(output, "total").is_err());
}
