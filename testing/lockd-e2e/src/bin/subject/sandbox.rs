//! Takes locks under a seccomp filter that kills the process for any call that a lock's docs do
//! not name.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, thread};

use lockd_sync::mutex::{Algorithm, Lock};
use lockd_sync::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

const THREADS: u32 = 2;
const ROUNDS: u32 = 20;

/// Each thread confines itself before its first lock, and stays for good once it is done.
pub fn run(lock: &str) -> ! {
    static DONE: AtomicU32 = AtomicU32::new(0);
    let (take, named): (Take, &[i64]) = match lock {
        "tas" => (exclusive(TasMutex::named("subject", ())), &[]),
        "ttas" => (exclusive(TtasBackoffMutex::named("subject", ())), &[]),
        "ticket" => (exclusive(TicketMutex::named("subject", ())), &[]),
        "anderson" => (exclusive(AndersonMutex::named("subject", ())), &[]),
        "mcs" => (
            exclusive(McsMutex::named("subject", ())),
            &[libc::SYS_sched_yield],
        ),
        "heartbeat" => (
            exclusive(HeartbeatMutex::named("subject", ())),
            &[libc::SYS_sched_yield],
        ),
        "mutex" => (
            exclusive(Mutex::named("subject", ())),
            &[libc::SYS_sched_yield],
        ),
        "rwlock" => (
            both_sides(RwLock::named("subject", ())),
            &[libc::SYS_sched_yield],
        ),
        "spin_rw" => (both_sides(SpinRwLock::named("subject", ())), &[]),
        "pthread" => (pthread_mutex(), &[]),
        _ => panic!("no lock is called {lock}"),
    };
    let confined: &BpfProgram = Box::leak(Box::new(filter(&[&[libc::SYS_futex], named].concat())));
    for _ in 0..THREADS {
        thread::spawn(move || {
            seccompiler::apply_filter(confined).unwrap();
            (0..ROUNDS).for_each(|_| take());
            DONE.fetch_add(1, SeqCst);
            loop {
                thread::park();
            }
        });
    }
    while DONE.load(SeqCst) < THREADS {
        thread::sleep(Duration::from_millis(5));
    }
    println!("{{\"acquisitions\": {}}}", THREADS * ROUNDS + 1);
    fork_and_exit(take)
}

/// The recorder's handlers for `fork` and `exit` must make no call either.
fn fork_and_exit(take: Take) -> ! {
    use libc::{
        SYS_clone, SYS_exit_group, SYS_futex, SYS_rt_sigprocmask, SYS_set_robust_list, SYS_wait4,
    };
    let calls = [
        SYS_clone,
        SYS_set_robust_list,
        SYS_rt_sigprocmask,
        SYS_futex,
        SYS_wait4,
        SYS_exit_group,
    ];
    let confined = Box::leak(Box::new(filter(&calls)));
    seccompiler::apply_filter(confined).unwrap();
    let mut status = 0;
    // SAFETY: the other threads hold no lock, and `status` is a valid place to write to.
    unsafe {
        match libc::fork() {
            0 => take(),
            child => assert_eq!(libc::waitpid(child, &mut status, 0), child),
        }
        libc::exit((status != 0).into())
    }
}

fn filter(allowed: &[i64]) -> BpfProgram {
    let rules = allowed.iter().map(|&call| (call, Vec::new())).collect();
    let architecture = env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::KillProcess,
        SeccompAction::Allow,
        architecture,
    );
    filter.unwrap().try_into().unwrap()
}

type Take = &'static (dyn Fn() + Sync);

/// Long enough for the other thread to wait, and to fire the uprobes.
fn hold<Guard>(_guard: Guard) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(1) {}
}

fn exclusive<A: Algorithm + Send + Sync + 'static>(lock: Lock<A, ()>) -> Take {
    Box::leak(Box::new(move || hold(lock.lock())))
}

fn both_sides<A: RwAlgorithm + Send + Sync + 'static>(lock: SharedLock<A, ()>) -> Take {
    let turns = AtomicU32::new(0);
    Box::leak(Box::new(move || match turns.fetch_add(1, SeqCst) % 2 {
        0 => hold(lock.write()),
        _ => hold(lock.read()),
    }))
}

fn pthread_mutex() -> Take {
    static mut MUTEX: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;
    // SAFETY: only pthread's own functions touch it.
    &|| unsafe {
        libc::pthread_mutex_lock(&raw mut MUTEX);
        hold(());
        libc::pthread_mutex_unlock(&raw mut MUTEX);
    }
}
