//! Unmodified programs under the futex view and under preload.
//!
//! `lockd_bench::programs` runs each, and fails unless the program's own results are right. The
//! tests here say which lock must come first, and why the program's source agrees.

use lockd_bench::programs::Program;
use lockd_bench::report::Lock;
use lockd_bench::view::View;
use lockd_e2e::{binary, needs_root};

struct Top {
    futex: Lock,
    preload: Lock,
    /// Of the preloaded run.
    operations: u64,
}

fn top_lock(program: Program, kind: &str) -> Top {
    let (lockd, prepared) = (binary("lockd"), program.prepare().unwrap());
    let [(futex, _), (preload, operations)] =
        [View::Run(&lockd), View::Preload(&lockd)].map(|view| {
            let outcome = prepared.run(view).unwrap();
            let locks = outcome.report.unwrap().locks;
            for lock in locks.iter().take(3) {
                println!(
                    "{view:?}: {} {}, {:?} acquisitions, {} contentions, {:.4} s",
                    lock.kind, lock.lock, lock.acquisitions, lock.contentions, lock.wait_seconds
                );
            }
            let top = locks.into_iter().next().expect("lockd saw no lock");
            assert_eq!(top.kind, kind, "{view:?}");
            (top, outcome.operations)
        });
    assert!(futex.contentions > 0 && futex.acquisitions.is_none());
    Top {
        futex,
        preload,
        operations,
    }
}

impl Top {
    #[track_caller]
    fn assert_names_start_with(&self, prefix: &str) {
        for name in [&self.futex.lock, &self.preload.lock] {
            assert!(name.starts_with(prefix), "{name}");
        }
    }

    /// The preloaded lock's acquisitions, less `per_operation` for each operation.
    #[track_caller]
    fn surplus(&self, per_operation: u64) -> u64 {
        let counted = self.preload.acquisitions.unwrap();
        let surplus = counted.checked_sub(self.operations * per_operation);
        surplus
            .unwrap_or_else(|| panic!("{counted} acquisitions for {} operations", self.operations))
    }

    /// In a stripped program the futex view names a lock after a call that takes it, and preload
    /// after the call that initialises it. They are one lock if they are waited for at one call.
    #[track_caller]
    fn assert_one_lock_in(&self, module: &str) {
        self.assert_names_start_with(&format!("{module}+0x"));
        let calls = |lock: &Lock| -> Vec<String> {
            let stacks = lock.waiter_stacks.iter();
            let frames =
                stacks.filter_map(|stack| stack.frames.iter().find(|frame| frame.module == module));
            frames.map(|frame| frame.function.clone()).collect()
        };
        let (futex, preload) = (calls(&self.futex), calls(&self.preload));
        assert!(
            futex.iter().any(|call| preload.contains(call)),
            "{futex:?} and {preload:?}"
        );
    }
}

/// `thread_locks[0].mutex` in sb_mutex.c. `mutex_execute_event` takes it `--mutex-locks` times on
/// each thread and nothing else does, so the count identifies it.
#[test]
fn sysbench_mutex_waits_for_the_mutex_under_test() {
    needs_root!();
    let top = top_lock(Program::SysbenchMutex, "pthread_mutex");
    assert_eq!(top.surplus(1), 0);
    top.assert_one_lock_in("sysbench");
}

/// `test_mutexes[0]` in sb_threads.c. `threads_execute_event` takes it `--thread-yields` times for
/// each event, and yields while it holds it.
#[test]
fn sysbench_threads_waits_for_the_mutex_whose_holder_yields() {
    needs_root!();
    let top = top_lock(Program::SysbenchThreads, "pthread_mutex");
    assert_eq!(top.surplus(1), 0);
    top.assert_one_lock_in("sysbench");
}

/// `item_locks` in thread.c. `add_delta` holds the key's one for the whole of an `incr`. The
/// workers' statistics locks are taken as often, but only by their own threads, so nobody waits.
#[test]
fn memcached_waits_for_the_item_lock_of_a_hot_key() {
    needs_root!();
    let top = top_lock(Program::Memcached, "pthread_mutex");
    // The first `set`, the last read, and the background threads that look at the item.
    assert!(top.surplus(1) < top.operations / 10);
    top.assert_one_lock_in("memcached");
}

/// `LRUCacheShard::mutex_` in cache/lru_cache.cc. A read takes it in `Lookup` to pin its block,
/// and again in `Release`.
#[test]
fn db_bench_waits_for_the_one_shard_of_its_block_cache() {
    needs_root!();
    let top = top_lock(Program::DbBench, "pthread_mutex");
    top.assert_names_start_with("rocksdb::lru_cache::LRUCacheShard::");
    // A block's first read also inserts it.
    assert!(top.surplus(2) < top.operations / 10);
}

/// std's mutex is a bare futex, so preload adds nothing and must hide nothing.
#[test]
fn a_rust_program_waits_for_its_static_mutex() {
    needs_root!();
    let top = top_lock(Program::StdMutex, "std_mutex");
    top.assert_names_start_with("std_mutex::WORD_COUNTS");
    assert!(top.preload.contentions > 0 && top.preload.acquisitions.is_none());
}

/// Under preload, `gil->mutex` shows too. `take_gil` and `drop_gil` each take it once, so twice for a
/// checksum. It lies inside the global `_PyRuntime`.
#[test]
fn python_threads_wait_for_the_interpreter_lock() {
    needs_root!();
    let (lockd, prepared) = (binary("lockd"), Program::Python.prepare().unwrap());
    let outcome = prepared.run(View::Preload(&lockd)).unwrap();
    let locks = outcome.report.unwrap().locks;
    assert_eq!(locks[0].kind, "python_gil");
    let is_its_mutex = |lock: &Lock| {
        lock.lock.starts_with("_PyRuntime+0x") && lock.acquisitions >= Some(2 * outcome.operations)
    };
    assert!(locks.iter().any(is_its_mutex), "{locks:?}");
}

#[test]
fn ripgrep_waits_for_the_memory_map_while_it_maps_small_files() {
    needs_root!();
    let files = tempfile::tempdir().unwrap();
    for number in 0..4000 {
        std::fs::write(files.path().join(number.to_string()), "hay\n".repeat(2000)).unwrap();
    }
    let lost = |flag| {
        let folders = [files.path().to_str().unwrap(); 8];
        let run = lockd_e2e::run(
            &[],
            "/usr/bin/rg",
            &[&["-j8", flag, "needle"][..], &folders].concat(),
        );
        let lock = run.report.find("mmap_lock");
        (lock.map_or(0.0, |lock| lock.seconds("wait_seconds")), run)
    };
    let ((mapping, run), (reading, _)) = (lost("--mmap"), lost("--no-mmap"));
    assert_eq!(
        run.report.0["findings"][0]["lock"], "mmap_lock",
        "{}",
        run.stderr
    );
    assert!(
        run.stderr.contains("read small files") && mapping > 2.0 * reading,
        "{reading}: {}",
        run.stderr
    );
}
