//! Rust's locks that name no owner, as a program that knows nothing of lockd uses them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Barrier, Condvar, LazyLock, Mutex, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::clocks::{burn, cpu, queued};
use crate::problems::{repeat, urgently};
use crate::threads::crowded;

const MILLISECOND: Duration = Duration::from_millis(1);

static STD_MUTEX: Mutex<()> = Mutex::new(());
static STD_RWLOCK: RwLock<()> = RwLock::new(());
static PARKED_MUTEX: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
static PARKED_RWLOCK: parking_lot::RwLock<()> = parking_lot::RwLock::new(());
static WAITED_NS: AtomicU64 = AtomicU64::new(0);
static SPUN_NS: AtomicU64 = AtomicU64::new(0);

#[inline(never)]
fn rare_slow(sleeps: bool) {
    if sleeps {
        thread::sleep(20 * MILLISECOND);
    } else {
        burn(20 * MILLISECOND);
    }
    // So that neither is a tail call.
    std::hint::black_box(());
}

/// The thread's time on a CPU. Under emulation a spin lasts long enough to be preempted, so there its
/// time in the queue for one counts too.
fn awake() -> f64 {
    static IS_EMULATED: LazyLock<bool> = LazyLock::new(lockd_e2e::in_guest);
    let queued = IS_EMULATED.then(|| queued("thread-self"));
    cpu() + queued.unwrap_or(0.0)
}

/// Slow and quick holders unlock on the same line.
#[inline(never)]
fn with_lock<Guard>(take: impl Fn() -> Guard, section: impl Fn()) {
    let (ran, asked) = (awake(), Instant::now());
    let guard = take();
    let waited = asked.elapsed();
    SPUN_NS.fetch_add(((awake() - ran) * 1e9) as u64, Relaxed);
    WAITED_NS.fetch_add(waited.as_nanos() as u64, Relaxed);
    section();
    drop(guard);
}

pub fn rare_slow_holder(lock: &str, sleeps: bool) -> Value {
    let rounds = [(); 4].map(|()| AtomicU64::new(0));
    urgently(|| {
        repeat(4, |number| {
            let is_slow = rounds[number].fetch_add(1, Relaxed) % 80 == 20 * number as u64 + 5;
            let section = || _ = is_slow.then(|| rare_slow(sleeps));
            match (lock, is_slow) {
                ("std_mutex", _) => with_lock(|| STD_MUTEX.lock(), section),
                ("std_rwlock", true) => with_lock(|| STD_RWLOCK.write(), section),
                ("std_rwlock", false) => with_lock(|| STD_RWLOCK.read(), section),
                ("parking_lot_mutex", _) => with_lock(|| PARKED_MUTEX.lock(), section),
                (_, true) => with_lock(|| PARKED_RWLOCK.write(), section),
                (_, false) => with_lock(|| PARKED_RWLOCK.read(), section),
            }
            thread::sleep(MILLISECOND);
        })
    });
    let [waited, spun] = [&WAITED_NS, &SPUN_NS].map(|ns| ns.load(Relaxed) as f64 / 1e9);
    json!({"waited": waited, "spun": spun})
}

/// Five holders of different lengths, with the waiting that each has caused.
pub fn five_holders(lock: &str) -> Value {
    macro_rules! holders {
        ($($name:ident $milliseconds:literal),*) => {[$({
            #[inline(never)]
            fn $name() {
                thread::sleep($milliseconds * MILLISECOND);
                std::hint::black_box(());
            }
            $name as fn()
        }),*]};
    }
    let holders = holders![holder_0 1, holder_1 2, holder_2 3, holder_3 5, holder_4 9];
    let (start, waiting) = (Instant::now(), Mutex::new((0.0, 0.0)));
    // Changes the number of waiters, and returns all their waiting so far.
    let note_waiters = |change: f64| {
        let ((waiters, offset), now) = (&mut *waiting.lock().unwrap(), start.elapsed());
        *waiters += change;
        *offset -= change * now.as_secs_f64();
        *offset + *waiters * now.as_secs_f64()
    };
    let (caused, turns) = (Mutex::new([0.0; 5]), AtomicU64::new(0));
    let round = |_| {
        let holder = (turns.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9) >> 20) as usize % 5;
        let section = || {
            let before = note_waiters(-1.0);
            holders[holder]();
            caused.lock().unwrap()[holder] += note_waiters(0.0) - before;
        };
        note_waiters(1.0);
        match lock {
            "std_mutex" => with_lock(|| STD_MUTEX.lock(), section),
            "std_rwlock" => with_lock(|| STD_RWLOCK.write(), section),
            "parking_lot_mutex" => with_lock(|| PARKED_MUTEX.lock(), section),
            _ => with_lock(|| PARKED_RWLOCK.write(), section),
        }
        thread::sleep(MILLISECOND);
    };
    (0..4).for_each(|_| repeat(4, round));
    let mut truth = json!({"lock": lock});
    for (number, caused) in caused.into_inner().unwrap().into_iter().enumerate() {
        truth[format!("holder_{number}")] = caused.into();
    }
    truth
}

/// On crowded CPUs, a holder that computes is preempted. With short holds, it is the threads that are
/// woken that wait for a CPU. With holds that are rare too, few wait at all.
pub fn crowded_std_mutex(holds: &str) -> Value {
    let (cpus, threads, inside, outside) = match holds {
        "rare" => (2, 12, MILLISECOND / 20, MILLISECOND / 2),
        "short" => (2, 12, MILLISECOND / 10, MILLISECOND / 20),
        _ => (1, 3, 6 * MILLISECOND, MILLISECOND / 10),
    };
    crowded(cpus, || {
        repeat(threads, |_| {
            with_lock(|| STD_MUTEX.lock(), || burn(inside));
            burn(outside);
        })
    });
    json!({})
}

/// Pools, channels, timers and barriers, all of whose threads sleep nearly all the time.
pub fn healthy() -> Value {
    let (done, changed) = (Mutex::new(false), Condvar::new());
    let (parked_done, parked_changed) =
        (parking_lot::Mutex::new(false), parking_lot::Condvar::new());
    let ((jobs, inbox), barrier) = (mpsc::channel(), Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(move || inbox.iter().for_each(|()| burn(MILLISECOND / 20)));
        for pace in [2, 3] {
            let barrier = &barrier;
            scope.spawn(|| drop(changed.wait_while(done.lock().unwrap(), |done| !*done)));
            scope.spawn(|| parked_changed.wait_while(&mut parked_done.lock(), |done| !*done));
            scope.spawn(move || {
                for round in 0..200 {
                    thread::sleep(MILLISECOND * (1 + round % pace));
                    barrier.wait();
                }
            });
        }
        for _ in 0..200 {
            jobs.send(()).unwrap();
            changed.notify_one();
            parked_changed.notify_one();
            thread::park_timeout(5 * MILLISECOND);
        }
        (*done.lock().unwrap(), *parked_done.lock()) = (true, true);
        changed.notify_all();
        parked_changed.notify_all();
        drop(jobs);
    });
    json!({})
}
