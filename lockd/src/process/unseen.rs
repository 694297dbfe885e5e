//! Recognises the runtimes and libraries whose locks no source understands.

use std::borrow::Cow;

use crate::model::Unseen;
use crate::model::rules::names;

const fn runtime(locks: &'static str, advice: &'static str) -> Unseen {
    Unseen {
        locks: Cow::Borrowed(locks),
        advice,
        is_runtime: true,
    }
}

const fn library(locks: &'static str, advice: &'static str) -> Unseen {
    Unseen {
        locks: Cow::Borrowed(locks),
        advice,
        is_runtime: false,
    }
}

/// It does not hold for a process whose tasks take the library's locks.
pub const TOKIO: Unseen = library(
    "tokio's async locks",
    "Import Mutex, RwLock and Semaphore from lockd_sync::task in place of tokio::sync.",
);

/// Each with the names of its executables, libraries or threads.
static BY_NAME: [(&[&str], Unseen); 7] = [
    (
        &["libj9vm#.so"],
        runtime(
            "the locks of OpenJ9",
            "Use its Java Lock Monitor, or a Java dump.",
        ),
    ),
    (
        &["pypy#", "pypy#-c", "libpypy#-c.so"],
        runtime(
            "PyPy's locks, nor its GIL",
            "Use `vmprof` with `--real-time`.",
        ),
    ),
    (
        &[
            "dotnet",
            "libcoreclr.so",
            "mono",
            "mono-sgen",
            "libmonosgen-#.so*",
        ],
        runtime(
            "the locks of .NET",
            "Use `dotnet-trace` with the contention events.",
        ),
    ),
    (
        &["ruby#", "libruby#.so*", "libruby-#.so*"],
        runtime(
            "the locks of Ruby, nor its GVL",
            "Use a profiler that traces the GVL, such as Vernier.",
        ),
    ),
    (
        &["beam.smp", "beam.*.smp"],
        runtime("the locks of Erlang", "Use its lock counter, `lcnt`."),
    ),
    (&["tokio-runtime-w", "tokio-rt-worker"], TOKIO),
    (
        &[
            "pgbouncer",
            "pgcat",
            "odyssey",
            "proxysql",
            "haproxy",
            "nutcracker",
        ],
        library(
            "the clients that queue in its event loop",
            "Ask it how many wait: SHOW POOLS in PgBouncer, or qcur in HAProxy's statistics.",
        ),
    ),
];

/// What an executable, a library or a thread of this name shows the process to have.
pub fn named(name: &str) -> Option<Unseen> {
    let known = (BY_NAME.iter()).find(|(patterns, _)| names::is_among(name, patterns));
    known.map(|(_, unseen)| unseen.clone())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_may_follow_a_name_and_a_word_may_not() {
        for name in [
            "pypy3.9",
            "libj9vm29.so",
            "libruby-3.1.so.3.1",
            "beam.smp",
            "mono-sgen",
        ] {
            assert!(super::named(name).is_some(), "{name}");
        }
        for name in [
            "monolith",
            "javascript-host",
            "beamer",
            "postgres_exporter",
            "mono-repo",
            "beam",
            "beam-1",
            "mono.py",
            "ruby.worker",
        ] {
            assert_eq!(super::named(name), None, "{name}");
        }
    }
}
