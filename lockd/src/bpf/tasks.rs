//! Looks at threads through the kernel's task iterator. aya can neither narrow one to a process, nor
//! run it twice.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use lockd_common::survey::Sighting;

use super::syscall::{Command, bpf};

const BPF_TRACE_ITER: u32 = 28;

/// The part of `bpf_attr` for such a link.
#[derive(Default)]
#[repr(C)]
struct Link {
    program: u32,
    target: u32,
    attach_type: u32,
    flags: u32,
    /// The address of a [`Scope`], and its length.
    scope: [u64; 2],
}

/// A thread's id, a process's, and padding. Zeros stand for all tasks.
type Scope = [u32; 4];

/// No look waits for a process, whatever that does.
pub struct Tasks {
    program: OwnedFd,
    all: OwnedFd,
}

impl Tasks {
    pub(super) fn new(program: OwnedFd) -> io::Result<Self> {
        let all = link(&program, Scope::default())?;
        Ok(Self { program, all })
    }

    /// Every thread of every watched process, in order of id. They replace those in `sightings`.
    pub fn all(&self, sightings: &mut Vec<Sighting>) -> io::Result<()> {
        run(&self.all, sightings)
    }

    /// Empty once it has gone.
    pub fn of_process(&self, pid: u32) -> Vec<Sighting> {
        self.within([0, pid, 0, 0])
    }

    /// `outer` is its id in lockd's namespace.
    pub fn of_thread(&self, outer: u32) -> Option<Sighting> {
        self.within([outer, 0, 0, 0]).pop()
    }

    fn within(&self, scope: Scope) -> Vec<Sighting> {
        let mut sightings = Vec::new();
        if scope != Scope::default() {
            let _ = link(&self.program, scope).and_then(|link| run(&link, &mut sightings));
        }
        sightings
    }
}

fn link(program: &OwnedFd, scope: Scope) -> io::Result<OwnedFd> {
    let link = Link {
        program: program.as_raw_fd() as u32,
        attach_type: BPF_TRACE_ITER,
        scope: [
            (&raw const scope).expose_provenance() as u64,
            size_of::<Scope>() as u64,
        ],
        ..Link::default()
    };
    descriptor(Command::LinkCreate, link)
}

fn run(link: &OwnedFd, sightings: &mut Vec<Sighting>) -> io::Result<()> {
    let mut output = File::from(descriptor(
        Command::IterCreate,
        [link.as_raw_fd() as u32, 0],
    )?);
    let mut filled = 0;
    let outcome = loop {
        if filled == size_of_val(&sightings[..]) {
            sightings.resize(
                sightings.len() + sightings.len() / 4 + 8,
                Sighting::default(),
            );
        }
        match output.read(&mut bytemuck::cast_slice_mut(sightings)[filled..]) {
            Ok(0) => break Ok(()),
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => break Err(error),
        }
    };
    sightings.truncate(filled / size_of::<Sighting>());
    outcome
}

fn descriptor<T>(command: Command, mut attributes: T) -> io::Result<OwnedFd> {
    // SAFETY: both commands only read their attributes, and return a new descriptor.
    unsafe { bpf(command, &mut attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}
