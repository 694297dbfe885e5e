//! Decodes the ring buffer.

use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use bytemuck::try_pod_read_unaligned as read;
use lockd_common::events::{self as wire, Departure, Header};
use lockd_common::process::{ANNOUNCED_LATE, FORKED, Image};
use lockd_common::samples::{Moment, Sample};
use lockd_common::selectors::ExeKey;
use lockd_common::source::SourceId;

use super::object::Object;
use crate::model::text::{self, mask};

/// What is known of a new image, which may be gone by the time that the daemon looks.
#[derive(Debug)]
pub struct Arrival {
    pub image: Image,
    pub origin: Origin,
    pub executable: String,
    /// `None` if the daemon found the image by itself.
    pub file: Option<ExeKey>,
    pub flags: u64,
}

impl Arrival {
    /// Whether the kernel programs have traced it from its start.
    pub fn is_traced(&self) -> bool {
        self.origin != Origin::Running && self.flags & ANNOUNCED_LATE == 0
    }
}

/// How an image came to be watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The kernel programs have watched it from its start.
    Started,
    /// The same, and it began as a copy of this image, or of one that is not watched.
    Forked(Option<Image>),
    /// The survey has seen it from its start, and it has only now turned out to matter.
    Noticed,
    /// It was running already.
    Running,
}

#[derive(Debug)]
pub enum Event {
    Arrived(Arrival),
    Remapped(Image),
    Ended(Departure),
    CgroupChanged,
    Sampled {
        moment: Moment,
        sample: Box<Sample>,
        stack: Vec<u8>,
    },
    /// It is for the source in its header to decode. The bytes include that header.
    OfSource(Header, Vec<u8>),
}

pub struct Events(RingBuf<MapData>);

impl Events {
    pub(super) fn take(object: &mut Object) -> anyhow::Result<Self> {
        Ok(Self(object.map("EVENTS")?))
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
    let header: Header = read(bytes.get(..size_of::<Header>())?).ok()?;
    let arrival = || {
        let arrival: wire::Arrival = read(bytes).ok()?;
        let origin = match (arrival.flags & FORKED, arrival.flags & ANNOUNCED_LATE) {
            (0, 0) => Origin::Started,
            (0, _) => Origin::Noticed,
            _ => Origin::Forked((arrival.parent.pid != 0).then_some(arrival.parent)),
        };
        Some(Event::Arrived(Arrival {
            image: header.image,
            origin,
            executable: mask::code(&text::clean(&arrival.executable)),
            file: Some(arrival.file),
            flags: arrival.flags,
        }))
    };
    let sampled = |moment| {
        let (sample, stack) = bytes.split_at_checked(size_of::<Sample>())?;
        Some(Event::Sampled {
            moment,
            sample: Box::new(read(sample).ok()?),
            stack: stack.to_vec(),
        })
    };
    match header.kind {
        _ if header.source != SourceId::NONE => Some(Event::OfSource(header, bytes.to_vec())),
        wire::ARRIVED => arrival(),
        wire::REMAPPED => Some(Event::Remapped(header.image)),
        wire::ENDED => Some(Event::Ended(read(bytes).ok()?)),
        wire::CGROUP_CHANGED => Some(Event::CgroupChanged),
        kind => sampled(Moment::of(kind)?),
    }
}
