//! Fetches debug files from the servers in `DEBUGINFOD_URLS`, on a thread of its own.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{LazyLock, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Result, ensure};
use ureq::tls::{RootCerts, TlsConfig};

use super::debug_files::{Debug, has_build_id, hexadecimal};
use crate::process::file::File;

const MOST_WAITING: usize = 256;
const MOST_BYTES: u64 = 2 << 30;
/// For a server to answer, and for a whole file.
const TIMEOUTS: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(600)];
/// A server that has failed is left alone for so long.
const REST: Duration = Duration::from_secs(600);
/// How long a command that is about to report waits for files.
const PATIENCE: Duration = Duration::from_secs(5);

type Request = (Vec<u8>, Weak<OnceLock<Debug>>);

static PENDING: AtomicUsize = AtomicUsize::new(0);
static REQUESTS: LazyLock<Option<SyncSender<Request>>> = LazyLock::new(|| {
    let urls = env::var("DEBUGINFOD_URLS").ok()?;
    let servers = urls.split_whitespace().filter(|url| url.contains("://"));
    let mut servers =
        Vec::from_iter(servers.map(|url| (url.trim_end_matches('/').to_owned(), Instant::now())));
    let (requests, inbox) = mpsc::sync_channel::<Request>(MOST_WAITING);
    let work = move || {
        for (build_id, slot) in inbox {
            if let Some(slot) = slot.upgrade()
                && let Some(file) = from_any(&mut servers, &build_id)
            {
                // Here, so that the engine does not have to read it.
                let debug = Debug::new(file);
                debug.table();
                let _ = slot.set(debug);
            }
            PENDING.fetch_sub(1, SeqCst);
        }
    };
    thread::Builder::new()
        .name("lockd-debuginfod".into())
        .spawn(work)
        .ok()?;
    Some(requests)
});

/// Puts the file with this build id in `slot`, some time later, if a server has it.
pub(super) fn fetch(build_id: &[u8], slot: Weak<OnceLock<Debug>>) {
    if let Some(requests) = REQUESTS.as_ref().filter(|_| !build_id.is_empty()) {
        PENDING.fetch_add(1, SeqCst);
        if requests.try_send((build_id.into(), slot)).is_err() {
            PENDING.fetch_sub(1, SeqCst);
        }
    }
}

/// Returns when all that has been asked for has come, or after a few seconds.
pub fn wait_a_little() {
    let start = Instant::now();
    while PENDING.load(SeqCst) != 0 {
        if start.elapsed() > PATIENCE {
            return tracing::warn!(
                "debug files have not come from DEBUGINFOD_URLS yet, so some names are offsets"
            );
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Where a download is kept. It is the place that elfutils' own client uses, or systemd's for a service.
pub(super) fn cached(id: &str) -> Option<PathBuf> {
    let variable = |name| {
        env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    variable("DEBUGINFOD_URLS")?;
    let home = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let cache = variable("DEBUGINFOD_CACHE_PATH")
        .or_else(|| variable("CACHE_DIRECTORY"))
        .or_else(|| Some(home()?.join("debuginfod_client")))?;
    Some(cache.join(id).join("debuginfo"))
}

/// Each server is given with when it may next be asked.
fn from_any(servers: &mut [(String, Instant)], build_id: &[u8]) -> Option<File> {
    servers
        .iter_mut()
        .filter(|(_, due)| *due <= Instant::now())
        .find_map(|(server, due)| {
            let failed = |error: &anyhow::Error| {
                tracing::warn!(
                    "cannot fetch debug files from {server}: {error:#}; check DEBUGINFOD_URLS"
                );
                *due = Instant::now() + REST;
            };
            download(server, build_id).inspect_err(failed).ok()?
        })
}

fn download(server: &str, build_id: &[u8]) -> Result<Option<File>> {
    let (id, [short, long]) = (hexadecimal(build_id), TIMEOUTS.map(Some));
    let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier);
    let request = ureq::get(format!("{server}/buildid/{id}/debuginfo"))
        .config()
        .tls_config(tls.build());
    let response = match request
        .timeout_connect(short)
        .timeout_recv_response(short)
        .timeout_global(long)
        .build()
        .call()
    {
        Err(ureq::Error::StatusCode(404)) => return Ok(None),
        response => response?,
    };
    let path = cached(&id).filter(|path| {
        path.parent()
            .is_some_and(|folder| fs::create_dir_all(folder).is_ok())
    });
    let mut draft = tempfile::NamedTempFile::new_in(
        path.as_ref()
            .and_then(|path| path.parent())
            .map_or_else(env::temp_dir, Into::into),
    )?;
    io::copy(
        &mut response.into_body().into_reader().take(MOST_BYTES),
        &mut draft,
    )?;
    let file = File::new(draft.reopen()?)?;
    ensure!(
        has_build_id(&file, build_id),
        "its answer for {id} is not that file"
    );
    if let Some(path) = path {
        draft.persist(path)?;
    }
    Ok(Some(file))
}
