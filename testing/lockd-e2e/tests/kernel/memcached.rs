//! memcached against glibc and against musl, under load and at rest.

use std::path::{Path, PathBuf};
use std::time::Duration;

use lockd_bench::programs::memcached;
use lockd_bench::report::{Frame, Report};
use lockd_bench::view::View;
use lockd_e2e::{binary, needs_root, target_dir};

/// Its background threads sleep on condition variables for all of this.
const REST: Duration = Duration::from_secs(3);

/// As `cargo xtask test` has built it.
fn musl(linking: &str) -> PathBuf {
    let program = target_dir().join(format!("tools/musl/{linking}/memcached"));
    assert!(program.exists(), "run `cargo xtask test kernel`");
    program
}

fn assert_item_lock_is_found(program: &Path) {
    let outcome = memcached::increment(View::Run(&binary("lockd")), program).unwrap();
    let locks = outcome.report.unwrap().locks;
    let top = locks.first().expect("lockd saw no lock");
    let stacks = top.waiter_stacks.iter().map(|stack| &stack.frames[..]);
    let stacks: Vec<_> = stacks.filter(|frames| !is_placeholder(frames)).collect();
    assert!(!stacks.is_empty(), "{top:?}");
    for frames in &stacks {
        // Either libc starts a thread in two frames.
        let [lock, .., thread, start, clone] = frames else {
            panic!("{frames:#?}");
        };
        assert!(thread.own && thread.module == "memcached", "{frames:#?}");
        for frame in [lock, start, clone] {
            assert!(!frame.own && !frame.module.is_empty(), "{frames:#?}");
        }
    }
    // From the lock through the command's parser and the event loop to the worker's function.
    let own = stacks[0].iter().filter(|frame| frame.own);
    assert!(own.count() >= 5, "{:#?}", stacks[0]);

    // The lock is on the heap, so it is named after a return address. A frame is named after the
    // byte before one. In the static build, libc's code is in the same file.
    let offset = top.lock.strip_prefix("memcached+0x").expect(&top.lock);
    let call = format!(
        "memcached+{:#x}",
        u64::from_str_radix(offset, 16).unwrap() - 1
    );
    let mut frames = stacks.iter().copied().flatten();
    assert!(
        frames.all(|frame| frame.own || frame.function != call),
        "{top:#?}"
    );
    assert_eq!(top.kind, "pthread_mutex");
}

fn is_placeholder(frames: &[Frame]) -> bool {
    matches!(frames, [only] if ["[not sampled]", "[other stacks]"].contains(&&*only.function))
}

fn assert_nothing_is_found_at_rest(program: &Path) {
    let report = memcached::rest(View::Run(&binary("lockd")), program, REST).unwrap();
    let Report {
        locks, findings, ..
    } = report.unwrap();
    assert!(findings.is_empty(), "{findings:?}");
    // An idle thread that was taken for a waiter would have waited for the whole rest.
    for lock in locks.iter().filter(|lock| lock.kind != "unclassified") {
        assert!(lock.wait_seconds < REST.as_secs_f64() / 2.0, "{lock:#?}");
    }
}

#[test]
fn glibc_under_load() {
    needs_root!();
    assert_item_lock_is_found(&memcached::debian());
}

#[test]
fn glibc_at_rest() {
    needs_root!();
    assert_nothing_is_found_at_rest(&memcached::debian());
}

#[test]
fn dynamic_musl_under_load() {
    needs_root!();
    assert_item_lock_is_found(&musl("dynamic"));
}

#[test]
fn dynamic_musl_at_rest() {
    needs_root!();
    assert_nothing_is_found_at_rest(&musl("dynamic"));
}

#[test]
fn static_stripped_musl_under_load() {
    needs_root!();
    assert_item_lock_is_found(&musl("static"));
}

#[test]
fn static_stripped_musl_at_rest() {
    needs_root!();
    assert_nothing_is_found_at_rest(&musl("static"));
}
