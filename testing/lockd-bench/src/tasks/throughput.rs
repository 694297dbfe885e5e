//! One table behind one asynchronous mutex, with tokio's own, lockd's, or hotpath's round tokio's.

use std::collections::HashMap;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use lockd_bench::{LOCK_NAME, Sample};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const TASKS: usize = 32;
const WINDOW: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, ValueEnum)]
pub enum Load {
    /// Clients on loopback each send a key, and get its count back
    Service,
    /// Tasks do nothing but take the lock
    Saturated,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Choice {
    Tokio,
    Lockd,
    #[cfg(feature = "hotpath-peer")]
    Hotpath,
}

type Counts = HashMap<u8, u64>;

trait Table: Send + Sync + 'static {
    fn acquire(&self) -> impl Future<Output = impl DerefMut<Target = Counts>> + Send;
}

macro_rules! table {
    ($lock:ty) => {
        impl Table for $lock {
            fn acquire(&self) -> impl Future<Output = impl DerefMut<Target = Counts>> + Send {
                self.lock()
            }
        }
    };
}

table!(tokio::sync::Mutex<Counts>);
table!(lockd_sync::task::Mutex<Counts>);
#[cfg(feature = "hotpath-peer")]
table!(hotpath::wrap::tokio::sync::Mutex<Counts>);

pub async fn measure(load: Load, lock: Choice) -> Result<Value> {
    let sample = match lock {
        Choice::Tokio => run(load, tokio::sync::Mutex::new(Counts::new())).await?,
        Choice::Lockd => {
            run(
                load,
                lockd_sync::task::Mutex::named(LOCK_NAME, Counts::new()),
            )
            .await?
        }
        #[cfg(feature = "hotpath-peer")]
        Choice::Hotpath => {
            let profiler = lockd_bench::hotpath_profiler::Profiler::start()?;
            let sample = run(
                load,
                hotpath::mutex!(tokio::sync::Mutex::new(Counts::new())),
            )
            .await?;
            profiler.finish(sample.acquisitions)?;
            sample
        }
    };
    Ok(serde_json::to_value(sample)?)
}

async fn count(table: &impl Table, key: u8) -> u64 {
    let mut counts = table.acquire().await;
    let count = counts.entry(key).or_default();
    *count += 1;
    *count
}

async fn serve(table: Arc<impl Table>, mut client: TcpStream) -> Result<()> {
    loop {
        let key = client.read_u8().await?;
        client.write_u64(count(&*table, key).await).await?;
    }
}

async fn run(load: Load, table: impl Table) -> Result<Sample> {
    let (table, is_over) = (Arc::new(table), Arc::new(AtomicBool::new(false)));
    let (listener, mut tasks) = (TcpListener::bind("127.0.0.1:0").await?, Vec::new());
    let start = Instant::now();
    for _ in 0..TASKS {
        let mut server = TcpStream::connect(listener.local_addr()?).await?;
        tokio::spawn(serve(Arc::clone(&table), listener.accept().await?.0));
        let (table, is_over) = (Arc::clone(&table), Arc::clone(&is_over));
        tasks.push(tokio::spawn(async move {
            let mut done = 0_u64;
            while !is_over.load(Relaxed) {
                match load {
                    Load::Saturated => count(&*table, done as u8).await,
                    Load::Service => {
                        server.write_u8(done as u8).await?;
                        server.read_u64().await?
                    }
                };
                done += 1;
            }
            anyhow::Ok(done)
        }));
    }
    tokio::time::sleep(WINDOW).await;
    is_over.store(true, Relaxed);
    let mut done = 0;
    for task in tasks {
        done += task.await??;
    }
    let throughput = Some(done as f64 / start.elapsed().as_secs_f64());
    let counted: u64 = table.acquire().await.values().sum();
    ensure!(
        counted == done,
        "the lock is broken: {done} increments left {counted}"
    );
    Ok(Sample {
        acquisitions: done + 1,
        throughput,
        ..Sample::default()
    })
}
