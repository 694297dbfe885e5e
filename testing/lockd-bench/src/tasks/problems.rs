//! Services with a known problem, or none. They time their own waits.

use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use lockd_sync::task::{Mutex, RwLock, Semaphore};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

const MILLISECOND: Duration = Duration::from_millis(1);
const SLOW: Duration = Duration::from_millis(30);

static MUTEX: Mutex<()> = Mutex::named("accounts", ());
static RWLOCK: RwLock<()> = RwLock::named("accounts", ());
static SEMAPHORE: Semaphore = Semaphore::named("accounts", 1);
static WAITED_NS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, ValueEnum)]
pub enum Choice {
    Mutex,
    Rwlock,
    Semaphore,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Slow {
    Awaits,
    Computes,
    Blocks,
}

async fn timed<G>(lock: impl Future<Output = G>) -> G {
    let asked = Instant::now();
    let guard = lock.await;
    WAITED_NS.fetch_add(asked.elapsed().as_nanos() as u64, Relaxed);
    guard
}

fn waited() -> Value {
    json!({"waited": WAITED_NS.load(Relaxed) as f64 / 1e9})
}

#[inline(never)]
fn recompute() {
    let start = Instant::now();
    while start.elapsed() < SLOW {
        black_box((0..1000_u64).fold(0, |sum, next| black_box(sum ^ next)));
    }
}

/// Holds that compute take and release the lock on the same lines as quick ones.
async fn request(lock: Choice, is_slow: bool) {
    let section = || _ = is_slow.then(recompute);
    match (lock, is_slow) {
        (Choice::Mutex, _) => drop((timed(MUTEX.lock()).await, section())),
        (Choice::Rwlock, true) => drop((timed(RWLOCK.write()).await, section())),
        (Choice::Rwlock, false) => drop(timed(RWLOCK.read()).await),
        (Choice::Semaphore, _) => drop((timed(SEMAPHORE.acquire()).await, section())),
    }
}

async fn refresh(lock: Choice, blocks: bool) {
    let _guard: Box<dyn Send> = match lock {
        Choice::Mutex => Box::new(timed(MUTEX.lock()).await),
        Choice::Rwlock => Box::new(timed(RWLOCK.write()).await),
        Choice::Semaphore => Box::new(timed(SEMAPHORE.acquire()).await),
    };
    if blocks {
        std::thread::sleep(SLOW);
    } else {
        sleep(SLOW).await;
    }
}

async fn client(number: u32, lock: Choice, slow: Slow) {
    for round in 0..160 {
        // This wakes the other worker, which then serves the timers while this one is busy.
        tokio::spawn(async {});
        match (round % 80 == 10 * number + 5, slow) {
            (true, Slow::Awaits | Slow::Blocks) => {
                refresh(lock, matches!(slow, Slow::Blocks)).await
            }
            (is_slow, _) => request(lock, is_slow).await,
        }
        sleep(MILLISECOND).await;
    }
}

pub async fn rare(lock: Choice, slow: Slow) -> Result<Value> {
    for task in Vec::from_iter((0..8).map(|number| tokio::spawn(client(number, lock, slow)))) {
        task.await?;
    }
    Ok(waited())
}

pub async fn slow_main() -> Value {
    for _ in 0..8 {
        tokio::spawn(async {
            loop {
                request(Choice::Mutex, false).await;
                sleep(MILLISECOND).await;
            }
        });
    }
    for _ in 0..10 {
        refresh(Choice::Mutex, false).await;
        sleep(SLOW).await;
    }
    waited()
}

pub async fn healthy() -> Value {
    static WORK: Semaphore = Semaphore::named("work", 0);
    for _ in 0..8 {
        tokio::spawn(async {
            let own = Mutex::named("own", ());
            while let Ok(job) = WORK.acquire().await {
                job.forget();
                request(Choice::Mutex, false).await;
                let _held = own.lock().await;
                sleep(5 * MILLISECOND).await;
            }
        });
    }
    for _ in 0..100 {
        WORK.add_permits(1);
        sleep(10 * MILLISECOND).await;
    }
    waited()
}

pub async fn stuck() -> Value {
    let (first, taken_at) = (MUTEX.lock().await, line!());
    let gave_up = timeout(MILLISECOND, MUTEX.lock()).await.is_err();
    let (second, waits_at) = (MUTEX.lock(), line!());
    tokio::spawn(async move { drop((second.await, first)) });
    sleep(6500 * MILLISECOND).await;
    json!({"gave_up": gave_up, "taken_at": taken_at, "waits_at": waits_at})
}
