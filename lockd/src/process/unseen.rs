//! Recognises the runtimes and libraries whose locks no source understands.

use std::borrow::Cow;

use crate::model::Unseen;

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

/// Each with the names of its executables, libraries or threads. Digits may follow a name.
static BY_NAME: [(&[&str], Unseen); 7] = [
    (
        &["libj9vm"],
        runtime(
            "the locks of OpenJ9",
            "Use its Java Lock Monitor, or a Java dump.",
        ),
    ),
    (
        &["pypy", "libpypy"],
        runtime(
            "PyPy's locks, nor its GIL",
            "Use `vmprof` with `--real-time`.",
        ),
    ),
    (
        &["dotnet", "libcoreclr", "mono", "libmonosgen"],
        runtime(
            "the locks of .NET",
            "Use `dotnet-trace` with the contention events.",
        ),
    ),
    (
        &["ruby", "libruby"],
        runtime(
            "the locks of Ruby, nor its GVL",
            "Use a profiler that traces the GVL, such as Vernier.",
        ),
    ),
    (
        &["beam"],
        runtime("the locks of Erlang", "Use its lock counter, `lcnt`."),
    ),
    (&["tokio-runtime-w", "tokio-rt-worker"], TOKIO),
    (
        &["libabsl_synchronization"],
        library("Abseil's Mutex", "Use absl::RegisterMutexProfiler."),
    ),
];

/// What an executable, a library or a thread of this name shows the process to have.
pub fn named(name: &str) -> Option<Unseen> {
    let is_it = |start: &&str| {
        let rest = name.strip_prefix(start);
        rest.is_some_and(|rest| {
            let rest = rest.trim_start_matches('-');
            rest.chars()
                .next()
                .is_none_or(|next| next == '.' || next.is_ascii_digit())
        })
    };
    let known = BY_NAME.iter().find(|(names, _)| names.iter().any(is_it));
    known.map(|(_, unseen)| unseen.clone())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_may_follow_a_name_and_a_word_may_not() {
        for name in ["pypy3.9", "libj9vm29.so", "libruby-3.1.so.3.1", "beam.smp"] {
            assert!(super::named(name).is_some(), "{name}");
        }
        for name in [
            "monolith",
            "javascript-host",
            "beamer",
            "postgres_exporter",
            "mono-repo",
        ] {
            assert_eq!(super::named(name), None, "{name}");
        }
    }
}
