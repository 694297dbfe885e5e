//! Keeps uprobes on the files that watched processes run, and on no others.
//!
//! Taking a uprobe off waits for the kernel's grace periods, so this has a thread of its own.

use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use aya::programs::UProbe;
use aya::programs::uprobe::{UProbeLink, UProbeScope};

use super::lease::{self, Lease};
use super::object::Object;

/// The longest that a writer waits for a lease before lockd notices.
const LEASE_CHECK: Duration = Duration::from_millis(250);

/// Says what is wrong, if the kernel offers no uprobes.
pub fn are_available() -> Result<(), String> {
    const PATH: &str = "/sys/bus/event_source/devices/uprobe/type";
    if Path::new(PATH).exists() {
        return Ok(());
    }
    Err(format!(
        "{PATH} is missing; mount sysfs, or boot a kernel built with CONFIG_UPROBE_EVENTS=y"
    ))
}

/// A file's probes. They come off when the last reference outside this module goes.
pub struct Probes {
    file: Box<dyn AsFd + Send + Sync>,
    /// For messages.
    name: String,
    offsets: Vec<u64>,
    /// The one process that gets them, or `None` for all that run the file.
    pid: Option<NonZeroU32>,
    /// What cannot be seen without them, for messages.
    purpose: &'static str,
    /// Whether the attempt to attach them succeeded.
    attached: OnceLock<bool>,
    /// They have made way for a writer of the file, and stay off.
    lifted: AtomicBool,
}

impl Probes {
    pub fn are_on(&self) -> bool {
        self.attached.get() == Some(&true) && !self.were_lifted()
    }

    /// Whether they are off for good, and not just on their way.
    pub fn are_off(&self) -> bool {
        self.attached.get() == Some(&false) || self.were_lifted()
    }

    /// If so, new ones may be had once the writer is done.
    pub fn were_lifted(&self) -> bool {
        self.lifted.load(Relaxed)
    }

    pub fn wait_until_attached(&self) {
        self.attached.wait();
    }
}

enum Request {
    Attach(Arc<Probes>),
    Tidy,
}

pub struct Uprobes {
    requests: Sender<Request>,
    failures: Receiver<String>,
    purpose: &'static str,
}

impl Uprobes {
    /// `program` is the name of the one that every probe runs, and `purpose` what it measures.
    pub fn start(
        object: &mut Object,
        program: &'static str,
        purpose: &'static str,
    ) -> Result<Self> {
        let program = object.uprobe(program)?;
        let ((requests, inbox), (report, failures)) = (mpsc::channel(), mpsc::channel());
        thread::Builder::new()
            .name("lockd-uprobes".into())
            .spawn(move || keep_probes(program, &inbox, &report))?;
        Ok(Self {
            requests,
            failures,
            purpose,
        })
    }

    /// Each of `offsets` must be that of a `nop` or of a relative call, which the kernel emulates.
    pub fn attach(
        &self,
        file: impl AsFd + Send + Sync + 'static,
        name: String,
        offsets: Vec<u64>,
        pid: Option<NonZeroU32>,
    ) -> Arc<Probes> {
        let probes = Arc::new(Probes {
            file: Box::new(file),
            name,
            offsets,
            pid,
            purpose: self.purpose,
            attached: OnceLock::new(),
            lifted: AtomicBool::new(false),
        });
        let _ = self.requests.send(Request::Attach(probes.clone()));
        probes
    }

    /// Call it after dropping references.
    pub fn tidy(&self) {
        let _ = self.requests.send(Request::Tidy);
    }

    pub fn failures(&self) -> Vec<String> {
        self.failures.try_iter().collect()
    }
}

struct Attached {
    /// First, so that the probes are off before the file closes and its lease ends.
    links: Vec<UProbeLink>,
    probes: Arc<Probes>,
    leased: bool,
}

fn keep_probes(mut program: UProbe, inbox: &Receiver<Request>, failures: &Sender<String>) {
    let mut files: Vec<Attached> = Vec::new();
    loop {
        let timeout = if files.is_empty() {
            Duration::MAX
        } else {
            LEASE_CHECK
        };
        match inbox.recv_timeout(timeout) {
            Ok(Request::Attach(probes)) if Arc::strong_count(&probes) > 1 => {
                files.extend(lease_and_attach(&mut program, probes, failures));
            }
            Err(RecvTimeoutError::Disconnected) => return,
            _ => {}
        }
        files.retain(|file| Arc::strong_count(&file.probes) > 1);
        for file in files.extract_if(.., |file| {
            file.leased && lease::is_wanted(file.probes.file.as_fd())
        }) {
            make_way(&file.probes, failures);
            drop(file.links);
            lease::release(file.probes.file.as_fd());
        }
    }
}

fn lease_and_attach(
    program: &mut UProbe,
    probes: Arc<Probes>,
    failures: &Sender<String>,
) -> Option<Attached> {
    let lease = lease::take(probes.file.as_fd());
    if lease == Lease::Refused {
        make_way(&probes, failures);
        let _ = probes.attached.set(false);
        return None;
    }
    let links = attach(program, &probes).inspect_err(|error| {
        if !has_ended(error) {
            let _ = failures.send(format!(
                "cannot attach uprobes to {}, so its {} is unknown: {error:#}",
                probes.name, probes.purpose
            ));
        }
    });
    let _ = probes.attached.set(links.is_ok());
    Some(Attached {
        links: links.unwrap_or_default(),
        probes,
        leased: lease == Lease::Taken,
    })
}

/// Whether the process that was to get the probes has ended first, as many a command does.
fn has_ended(error: &anyhow::Error) -> bool {
    let mut causes = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>());
    causes.any(|cause| cause.raw_os_error() == Some(libc::ESRCH))
}

fn make_way(probes: &Probes, failures: &Sender<String>) {
    probes.lifted.store(true, Relaxed);
    let _ = failures.send(format!(
        "{} is open for writing, so its {} is unknown until it is closed",
        probes.name, probes.purpose
    ));
}

fn attach(program: &mut UProbe, probes: &Probes) -> Result<Vec<UProbeLink>> {
    // The descriptor, and not a path: the file may be deleted, replaced or in a container.
    let path = format!("/proc/self/fd/{}", probes.file.as_fd().as_raw_fd());
    let mut links = Vec::new();
    for &offset in &probes.offsets {
        let scope = (probes.pid).map_or(UProbeScope::AllProcesses, UProbeScope::OneProcess);
        let link = program.attach(offset, &path, scope)?;
        links.push(program.take_link(link)?);
    }
    Ok(links)
}
