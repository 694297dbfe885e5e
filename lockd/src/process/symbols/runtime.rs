//! Tells the code that implements locking from the code that uses it.

const RUNTIMES: [&str; 10] = [
    "_multiprocessing.",
    "libc.so",
    "libc.musl-",
    "libc-",
    "libpthread",
    "libstdc++",
    "libc++",
    "libstd-",
    "ld-",
    "liblockd_preload",
];
const PREFIXES: [&str; 19] = [
    "std::",
    "core::",
    "alloc::",
    "lock_api::",
    "parking_lot",
    "lockd_sync::",
    "lockd_probe::",
    "lockd_preload::",
    "pthread_",
    "mtx_",
    "sem_",
    "cnd_",
    "syscall",
    "__",
    "_IO_",
    "PyThread_",
    "futex_",
    "lll_",
    "[no file]",
];
/// The C library's functions that a static program's stacks often have, by their whole names.
/// Those with a common name, such as musl's `start` and `lock`, are told by their
/// [lack of unwind tables](super::coverage).
const FUNCTIONS: [&str; 14] = [
    "_start",
    "_start_c",
    "libc_start_main_stage2",
    "clock_gettime",
    "clock_nanosleep",
    "nanosleep",
    "usleep",
    "sched_yield",
    "semop",
    "semtimedop",
    "malloc",
    "calloc",
    "realloc",
    "free",
];
/// Methods of a program's own thin wrappers.
const METHODS: [&str; 8] = [
    "lock",
    "readlock",
    "writelock",
    "lock_shared",
    "mutexlock",
    "wait",
    "timedwait",
    "unlock",
];

/// Parts of the names of the standard libraries' functions that call a closure.
const CLOSURE_CALLERS: [&str; 5] = [
    "__rust_begin_short_backtrace",
    "call_once{{vtable.shim}}",
    ">::_M_run",
    ">::_M_invoke",
    "::__thread_proxy",
];

/// Whether the compiler inlines the program's closures into a function, so that its name says nothing
/// of the code in it.
pub fn hosts_closures(function: &str) -> bool {
    CLOSURE_CALLERS.iter().any(|part| function.contains(part))
}

/// Whether a function is part of the runtime or of a lock, so that its caller says more.
pub fn is_runtime(module: &str, function: &str) -> bool {
    let function = function.trim_start_matches('<');
    RUNTIMES.iter().any(|runtime| module.starts_with(runtime))
        || PREFIXES.iter().any(|prefix| function.starts_with(prefix))
        || FUNCTIONS.contains(&function)
        || function.rsplit_once("::").is_some_and(|(_, method)| {
            METHODS
                .iter()
                .any(|known| method.eq_ignore_ascii_case(known))
        })
}

/// Whether a frame is the program's own. With line tables alone, an inlined function has a bare
/// name, and only its source file gives it away.
pub fn is_own(module: &str, function: &str, file: Option<&str>) -> bool {
    const SOURCES: [&str; 7] = [
        "/rustc/",
        "/tokio-1.",
        "/usr/include/",
        "lockd-sync",
        "lockd-probe",
        "lock_api-",
        "parking_lot",
    ];
    !is_runtime(module, function)
        && !function.trim_start_matches('<').starts_with("tokio::")
        && !file.is_some_and(|file| SOURCES.iter().any(|source| file.contains(source)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bare_name_is_judged_by_its_file() {
        let own = |file| super::is_own("shop", "acquire", Some(file));
        assert!(own("src/pool.rs") && !own("lockd-sync-0.1.0/src/probe/mod.rs"));
    }

    #[test]
    fn callers_are_told_from_the_runtime() {
        let cases = [
            ("libc.so.6", "", true),
            (
                "app",
                "<std::sys::sync::mutex::futex::Mutex>::lock_contended",
                true,
            ),
            ("librocksdb.so.7", "rocksdb::port::Mutex::Lock", true),
            ("ld-musl-x86_64.so.1", "", true),
            ("libc.musl-x86_64.so.1", "", true),
            ("libc.so", "", true),
            ("app", "libc_start_main_stage2", true),
            ("app", "usleep", true),
            ("app", "free_list_push", false),
            ("app", "start", false),
            ("app", "lock_table_insert", false),
            ("libcache.so", "", false),
        ];
        for (module, function, runtime) in cases {
            assert_eq!(super::is_runtime(module, function), runtime, "{function}");
        }
    }
}
