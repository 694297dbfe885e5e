//! Places threads, and finds out what another one is doing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

use crate::clocks;

/// Runs `work` on `cpus` CPUs, against as many threads that only burn them.
pub fn crowded<T>(cpus: usize, work: impl FnOnce() -> T) -> T {
    let (allowed, mut chosen) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    (0..CpuSet::MAX_CPU)
        .filter(|&cpu| allowed.is_set(cpu))
        .take(cpus)
        .for_each(|cpu| chosen.set(cpu));
    sched_setaffinity(None, &chosen).unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..cpus {
            scope.spawn(|| {
                // They compute. A loop that only waits would be a finding of its own.
                let mut rounds = 0u64;
                while !done.load(Relaxed) {
                    rounds = std::hint::black_box(rounds + 1);
                }
            });
        }
        let result = work();
        done.store(true, Relaxed);
        result
    })
}

/// A thread, as others see it.
#[derive(Clone, Copy)]
pub struct Peer {
    tid: i32,
    clock: libc::clockid_t,
    pub handle: libc::pthread_t,
}

impl Peer {
    pub fn me() -> Self {
        let mut clock = 0;
        // SAFETY: the handle is this thread's own.
        let handle = unsafe {
            libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock);
            libc::pthread_self()
        };
        Self {
            tid: gettid().as_raw_nonzero().get(),
            clock,
            handle,
        }
    }

    pub fn cpu(self) -> f64 {
        clocks::seconds_of(self.clock)
    }

    /// A clock of the time on a CPU, for a thread that never sleeps. Unlike [`Self::cpu`], it runs on
    /// while a hypervisor steals that CPU.
    pub fn unqueued(self) -> f64 {
        clocks::wall() - clocks::queued(&format!("self/task/{}", self.tid))
    }

    /// For a thread that does nothing more than call `lock`: returns when its first try is
    /// certain to have failed, because it sleeps on a futex or has spun for long.
    pub fn wait_until_stuck(self) {
        // An emulated CPU's clock also runs during the other one's turn.
        let (start, long) = (self.cpu(), if lockd_e2e::in_guest() { 0.01 } else { 0.002 });
        let call = || fs::read_to_string(format!("/proc/self/task/{}/syscall", self.tid)).unwrap();
        while self.cpu() - start < long && !call().starts_with(&format!("{} ", libc::SYS_futex)) {
            thread::sleep(Duration::from_micros(200));
        }
    }
}

/// Starts a thread that calls `lock`, and returns when it is waiting in there.
pub fn start_waiter<'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    lock: impl FnOnce() + Send + 'scope,
) -> Peer {
    // Not a channel or a mutex: those may sleep on a futex themselves.
    let me = std::sync::Arc::new(std::sync::OnceLock::new());
    let seen = me.clone();
    scope.spawn(move || {
        me.get_or_init(Peer::me);
        lock();
    });
    loop {
        if let Some(&peer) = seen.get() {
            peer.wait_until_stuck();
            return peer;
        }
        thread::sleep(Duration::from_micros(100));
    }
}
