//! What the engine asks of a source.

use std::path::Path;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::survey::Activity;

use super::context::{Context, Scan};
use super::sleeps::Round;
use super::survey::{Explain, Taken};
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs};
use crate::model::Trace;
use crate::model::limits::Limits;
use crate::model::losses::Counted;
use crate::model::rules::Rules;

/// All that is known of a source before it is loaded.
pub struct Definition {
    pub programs: Programs,
    /// Its own reasons for dropping something.
    pub losses: &'static [Counted],
    /// The sizes of the maps that the metrics show, by their names there.
    pub capacities: fn(&Limits) -> Vec<(&'static str, u32)>,
    /// What explains its waits in any selected process.
    pub explainer: Option<fn() -> Box<dyn Explain>>,
    /// Takes its maps and programs from an object that has them loaded.
    pub start: fn(&mut Object) -> Result<Box<dyn Source>>,
}

/// A stack as it was taken.
#[derive(Clone, Copy)]
pub struct RawStack<'a> {
    pub registers: [u64; 4],
    /// From the stack pointer up.
    pub bytes: &'a [u8],
    /// Return addresses in the kernel, innermost first, if a source asked for them.
    pub kernel: &'a [u64],
    /// Those of the process's language runtime, up to a zero.
    pub frames: &'a [u64],
    /// If its thread is asleep there, that one's thread pointer.
    pub asleep: Option<u64>,
}

impl<'a> RawStack<'a> {
    pub fn of(taken: &'a Taken) -> Self {
        let thread = &taken.thread;
        Self {
            registers: thread.registers,
            bytes: &taken.bytes,
            kernel: &[],
            frames: &taken.frames,
            asleep: (thread.activity() == Activity::Asleep).then_some(thread.thread_pointer),
        }
    }

    /// The word at an address in the copy.
    pub fn word(&self, address: u64) -> Option<u64> {
        let at = usize::try_from(address.checked_sub(self.registers[1])?).ok()?;
        Some(u64::from_ne_bytes(*self.bytes.get(at..)?.first_chunk()?))
    }
}

pub fn up_to_zero(words: &[u64]) -> &[u64] {
    words.split(|&word| word == 0).next().unwrap_or_default()
}

/// Why the engine reads an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Someone wants the figures.
    Asked,
    /// No one does. It bounds what is lost if the process ends unread, and a costly one may be skipped.
    Routine,
}

/// Why the engine stops following an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It has exited, or executed another program.
    Gone,
    /// It is no longer selected, and has just been read.
    Released,
}

/// What has happened to an image between two readings.
#[derive(Clone, Copy)]
pub enum News<'a> {
    /// One of the source's own events, of this kind. The bytes include its header.
    Event(u32, &'a [u8]),
    /// It has mapped or unmapped code.
    Remapped,
    /// It is traced now, or no longer. See [`Target::is_traced`](super::Target::is_traced).
    Traced,
    /// A thread was sampled here while it waited for the source's class with this key.
    Waiter(u64, &'a Trace),
    /// One was sampled while it held that.
    Holder(u64),
    /// One was sampled here as it woke a waiter of this image.
    Waker(u64, &'a Trace),
}

/// What concerns no image that is attached.
#[derive(Clone, Copy)]
pub enum Notice<'a> {
    /// It comes before any image, and at each reload.
    Rules(&'a Rules),
    /// `lockd run` is about to start this program, and trace it.
    Program(&'a Path),
    /// Every image is about to be read. A map is cheaper to list once than for each.
    Round(&'a Round<'a>),
    /// The image will never be attached. Its entry in a map with one for each process is to be freed at once.
    TurnedAway(Image),
    /// The map entries of the images that began and ended unheard are to be removed.
    Orphans(&'a dyn Fn(Image) -> bool),
}

/// How a source is doing.
#[derive(Default)]
pub struct Status {
    /// What a reader of its figures should know, a sentence or two each.
    pub notes: Vec<String>,
    /// How many entries each map in [`Definition::capacities`] has.
    pub entries: Vec<(&'static str, u64)>,
}

/// The life of an image is [`attach`](Self::attach), any number of news and readings, and
/// [`detach`](Self::detach). A source keeps what it needs of each image itself, and says what it
/// learns as [facts](crate::model::Fact), through the context.
pub trait Source {
    /// For an image that was running already, this may be called again. Returns how many things the
    /// source has found in it that the kernel programs did not know of.
    fn attach(&mut self, cx: &mut Context, origin: Origin, scan: &mut Scan) -> u64;

    fn hear(&mut self, cx: &mut Context, news: News);

    /// A source that knows the process's runtime puts its frames in place of native ones here, and
    /// one that knows the kernel adds those.
    fn name_frames(&mut self, _: &mut Context, _: RawStack, native: Trace) -> Trace {
        native
    }

    /// Says what each class has counted, and who waits and holds now. Returns false if it has
    /// skipped a routine reading.
    fn read(&mut self, cx: &mut Context, reading: Reading) -> bool;

    /// Says the last counts, and lets go of all that it has of the image.
    fn detach(&mut self, cx: &mut Context, end: End);

    fn notice(&mut self, notice: Notice);

    fn status(&self) -> Status;

    /// What has gone wrong on a thread of its own since the last call, a sentence each.
    fn problems(&mut self) -> Vec<String> {
        Vec::new()
    }

    /// For a source that finds its processes with no selector.
    fn finder(&self) -> Option<&dyn Finder> {
        None
    }
}

pub trait Finder {
    /// Whether a process is worth watching though no selector has chosen it.
    fn recognises(&self, pid: u32, scan: &mut Scan) -> bool;

    /// Whether the process must have executed its own file again, unseen.
    fn was_replaced(&self, image: Image, scan: &mut Scan) -> bool;
}
