//! Decodes the ring buffer.

use std::os::fd::{AsFd, BorrowedFd};

use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use lockd_common::arena::CELL_BYTES;
use lockd_common::events::{self as wire, Chunk, Notice};
use lockd_common::maps::{ARENAS, Image};
use lockd_common::samples::{LEAVING, RELEASED, RESUMED, RUNNING, SPUN, Sample};
use lockd_common::selectors::ExeKey;

use crate::text;

/// What the kernel knows of an image, which may be gone by the time that the daemon looks.
#[derive(Debug)]
pub struct Arrival {
    pub image: Image,
    pub executable: String,
    /// `None` if the daemon found the image by itself.
    pub file: Option<ExeKey>,
    pub flags: u64,
}

#[derive(Debug)]
pub enum Event {
    Started(Arrival),
    /// `parent` is `None` if that is not watched.
    Forked {
        child: Arrival,
        parent: Option<Image>,
    },
    Opened {
        owner: Arrival,
        arena: usize,
        base: u64,
    },
    Remapped(Image),
    Chunk {
        image: Image,
        arena: usize,
        first: u64,
        cells: Vec<u8>,
    },
    Copied {
        image: Image,
        arena: usize,
        cells: u64,
    },
    /// `futexes` is how many entries it has ever made in the futex map.
    Ended {
        image: Image,
        futexes: u64,
    },
    Sampled {
        sample: Box<Sample>,
        stack: Vec<u8>,
    },
    CgroupChanged,
}

pub struct Events(RingBuf<MapData>);

impl Events {
    pub(super) fn take(ebpf: &mut Ebpf) -> anyhow::Result<Self> {
        Ok(Self(super::maps::take(ebpf, "EVENTS")?))
    }

    pub fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = decode(&self.0.next()?) {
                return Some(event);
            }
        }
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub fn decode(bytes: &[u8]) -> Option<Event> {
    let index = |arena: u64| Some(arena as usize).filter(|&arena| arena < ARENAS);
    let event = u64::from_ne_bytes(*bytes.first_chunk()?);
    if event == wire::CHUNK {
        let chunk: &Chunk = bytemuck::try_from_bytes(bytes).ok()?;
        let cells = chunk
            .bytes
            .get(..(chunk.cells as usize).checked_mul(CELL_BYTES)?)?
            .to_vec();
        return Some(Event::Chunk {
            image: chunk.image,
            arena: index(chunk.arena)?,
            first: chunk.first,
            cells,
        });
    }
    if let RUNNING | LEAVING | RESUMED | SPUN | RELEASED = event {
        let (sample, stack) = bytes.split_at_checked(size_of::<Sample>())?;
        return Some(Event::Sampled {
            sample: Box::new(bytemuck::pod_read_unaligned(sample)),
            stack: stack.to_vec(),
        });
    }
    let Notice {
        image,
        arena,
        value,
        flags,
        file,
        executable,
        ..
    } = bytemuck::try_pod_read_unaligned(bytes).ok()?;
    let arrival = Arrival {
        image,
        executable: text::clean(&executable),
        file: Some(file),
        flags,
    };
    Some(match event {
        wire::STARTED => Event::Started(arrival),
        wire::FORKED => Event::Forked {
            child: arrival,
            parent: (value != 0).then_some(Image {
                since: arena,
                pid: value,
            }),
        },
        wire::OPENED => Event::Opened {
            owner: arrival,
            arena: index(arena)?,
            base: value,
        },
        wire::REMAPPED => Event::Remapped(image),
        wire::COPIED => Event::Copied {
            image,
            arena: index(arena)?,
            cells: value,
        },
        wire::ENDED => Event::Ended {
            image,
            futexes: value,
        },
        wire::CGROUP_CHANGED => Event::CgroupChanged,
        _ => return None,
    })
}
