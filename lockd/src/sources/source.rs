//! What the engine asks of a source.

use std::path::Path;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::runtime::Frames;

use super::context::{Context, Scan};
use super::sleeps::Round;
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs};
use crate::model::Trace;
use crate::model::limits::Limits;
use crate::model::losses::Counted;
use crate::model::rules::Rules;
use crate::process::threads::Sleeper;

/// All that is known of a source before it is loaded.
pub struct Definition {
    pub programs: Programs,
    /// Its own reasons for dropping something.
    pub losses: &'static [Counted],
    /// The sizes of the maps that the metrics show, by their names there.
    pub capacities: fn(&Limits) -> Vec<(&'static str, u32)>,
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
    pub runtime: RuntimeFrames<'a>,
    /// If it was taken as its thread fell asleep.
    pub asleep: Option<Asleep>,
}

#[derive(Clone, Copy)]
pub struct Asleep {
    pub tid: u32,
    pub since: u64,
    pub thread_pointer: u64,
}

/// Those of a process's language runtime.
#[derive(Clone, Copy)]
pub enum RuntimeFrames<'a> {
    Taken(&'a Frames),
    /// The thread with this id is asleep, so they can still be read.
    OfSleeper(u32),
}

impl<'a> RawStack<'a> {
    pub fn of_sleeper<T>(tid: u32, sleeper: &'a Sleeper<T>) -> Self {
        Self {
            registers: sleeper.registers,
            bytes: &sleeper.stack,
            kernel: &[],
            runtime: RuntimeFrames::OfSleeper(tid),
            asleep: None,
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

/// The life of an image is [`attach`](Self::attach), any number of events and readings, and
/// [`detach`](Self::detach). A source keeps what it needs of each image itself, and says what it
/// learns as [facts](crate::model::Fact), through the context.
pub trait Source {
    /// Whether a process is worth watching though no selector has chosen it.
    fn recognises(&mut self, _pid: u32, _: &mut Scan) -> bool {
        false
    }

    /// Comes before any image, and at each reload.
    fn set_rules(&mut self, _: &Rules) {}

    /// What a reader of its figures should know, a sentence or two each.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// `lockd run` is about to start this program.
    fn prepare_for(&mut self, _program: &Path) {}

    /// For an image that was running already, this may be called again. Returns how many things the
    /// source has found in it that the kernel programs did not know of.
    fn attach(&mut self, cx: &mut Context, origin: Origin, scan: &mut Scan) -> u64;

    /// Whether the process must have executed its own file again, unseen.
    fn was_replaced(&mut self, _: &mut Context, _: &mut Scan) -> bool {
        false
    }

    /// Whether its figures of the image would be wrong, and not just estimates, if that were
    /// [sampled](lockd_common::cost).
    fn needs_every_switch(&self, _: Image) -> bool {
        false
    }

    /// One of the source's own events, with its header.
    fn event(&mut self, _: &mut Context, _kind: u32, _bytes: &[u8]) {}

    /// The image has mapped or unmapped code.
    fn remapped(&mut self, _: &mut Context) {}

    /// A source that knows the process's runtime puts its frames in place of native ones here, and
    /// one that knows the kernel adds those.
    fn name_frames(&mut self, _: &mut Context, _: RawStack, native: Trace) -> Trace {
        native
    }

    /// A thread was sampled at `trace` while it waited for the class with this key.
    fn waiter_seen(&mut self, _: &mut Context, _key: u64, _trace: &Trace) {}

    /// A thread was sampled while it held the class with this key.
    fn holder_seen(&mut self, _: &mut Context, _key: u64) {}

    /// A thread was sampled at `trace` as it woke a waiter of this image.
    fn waker_seen(&mut self, _: &mut Context, _key: u64, _trace: &Trace) {}

    /// Every image is about to be read. A map is cheaper to list once than for each.
    fn begin_round(&mut self, _: &Round) {}

    /// Says what each class has counted, and who waits and holds now. Returns false if it has
    /// skipped a routine reading.
    fn read(&mut self, cx: &mut Context, reading: Reading) -> bool;

    /// Says the last counts, and lets go of all that it has of the image.
    fn detach(&mut self, cx: &mut Context, end: End);

    /// The image will never be attached. Frees what the kernel programs have made for it in a map
    /// with one entry for each process. The rest can wait for [`Self::remove_orphans`].
    fn turned_away(&mut self, _: Image) {}

    /// Removes the map entries of images that began and ended unheard.
    fn remove_orphans(&mut self, _is_orphan: &dyn Fn(Image) -> bool) {}

    /// How many entries each map in [`Definition::capacities`] has.
    fn entries(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// What has gone wrong on a thread of its own since the last call, a sentence each.
    fn problems(&mut self) -> Vec<String> {
        Vec::new()
    }
}
