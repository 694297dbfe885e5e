//! The arenas of one image, from when they are found to their last copy.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::mem;
use std::sync::Arc;

use lockd_common::arena::{UNTIMED, class_of, tid_of};
use lockd_common::process::{Image, LockKey};
use lockd_common::sources::instrumented::{
    ADD_ARENA, ARENAS, ASSUME_WAITING, INHERIT_ARENA, LockCounts, ProcessState,
};

use super::arena::{self, Contents, ReadError};
use super::events::Event;
use super::files::{Files, Instrumented};
use super::losses::FINAL_COUNTS;
use super::reader::Reader;
use crate::bpf::uprobes::{Lifted, Probes};
use crate::bpf::{Control, Table};
use crate::model::losses::PROBES_SUSPENDED;
use crate::model::{Fact, clock};
use crate::process::{memory, procfs};
use crate::sources::context::Context;
use crate::sources::source::{End, Reading};

/// What all images share.
pub struct Shared {
    pub owners: Table<Image, ProcessState>,
    pub locks: Table<LockKey, LockCounts>,
    pub control: Control,
    pub files: Files,
}

#[derive(Default)]
pub struct Arenas {
    /// By the kernel's number for each.
    readers: [Option<Box<Reader>>; ARENAS],
    /// Its parent's, by the addresses of the arenas that it has not opened yet.
    inherited_probes: HashMap<u64, Arc<Probes>>,
}

impl Arenas {
    pub fn has_any(&self) -> bool {
        self.readers.iter().any(Option::is_some)
    }

    pub fn expects_any(&self) -> bool {
        !self.inherited_probes.is_empty()
    }

    /// The scheduler's hooks have only now begun to follow the image.
    pub fn tell_of_waiters(&self, cx: &Context, shared: &Shared) {
        for reader in self.readers.iter().flatten() {
            if let Ok(contents) = read_arena(cx.pid(), reader.base) {
                tell_of_waiters(cx.image(), shared, reader, &contents);
            }
        }
    }

    pub fn for_child(&self) -> Self {
        let opened = self.readers.iter().flatten();
        let mut inherited_probes = self.inherited_probes.clone();
        inherited_probes
            .extend(opened.filter_map(|reader| Some((reader.base, reader.probes.clone()?))));
        Self {
            inherited_probes,
            ..Self::default()
        }
    }

    /// Takes up the arenas of `file` that the kernel has not heard of. Returns how many there were.
    pub fn adopt(&mut self, cx: &mut Context, shared: &mut Shared, file: Instrumented) -> u64 {
        let mut adopted = Vec::new();
        for &base in &file.arenas {
            match self.adopt_arena(cx, shared, base) {
                Ok(index) => adopted.extend(index),
                Err(error) => cx.say(Fact::Problem(format!(
                    "cannot profile {} in process {}: {error:#}",
                    file.name,
                    cx.pid()
                ))),
            }
        }
        if !adopted.is_empty() {
            let probes = shared.files.probe(file);
            for &index in &adopted {
                if let Some(reader) = &mut self.readers[index] {
                    reader.probes = Some(probes.clone());
                }
            }
        }
        adopted.len() as u64
    }

    /// Returns the arena's number, unless there was nothing to do.
    fn adopt_arena(
        &mut self,
        cx: &mut Context,
        shared: &Shared,
        base: u64,
    ) -> Result<Option<usize>, ReadError> {
        let (image, pid) = (cx.image(), cx.pid());
        let known = shared.owners.get(image).unwrap_or_default();
        if known.arenas.contains(&base) || known.inherited.contains(&base) || !cx.is_alive() {
            return Ok(None);
        }
        let header = memory::with(pid, move |memory| arena::read_header(memory, base))??;
        if Some(header.pid) != procfs::own_pid(pid) {
            // It is the parent's, though a child of `fork` is about to make it its own.
            shared.control.request(INHERIT_ARENA, image, &[base]);
            return Ok(None);
        }
        let contents = read_arena(pid, base)?;
        let added = shared.control.request(ADD_ARENA, image, &[base]) as usize;
        let Some(index) = added.checked_sub(1) else {
            return Ok(None);
        };
        let reader = self.readers[index].insert(Reader::new(index, base).into());
        cx.target.needs_every_switch = true;
        tell_of_waiters(image, shared, reader, &contents);
        cx.refresh_space();
        reader.start_from(cx, &contents);
        Ok(Some(index))
    }

    pub fn event(&mut self, cx: &mut Context, shared: &mut Shared, index: usize, event: Event) {
        match (event, &mut self.readers[index]) {
            (Event::Opened { base }, _) => self.open(cx, shared, index, base),
            (Event::Chunk { first, cells }, Some(reader)) => add_chunk(cx, reader, first, &cells),
            (Event::Copied { cells }, Some(reader)) => {
                let contents = mem::take(&mut reader.copy);
                reader.copied = contents.cells == cells;
                reader.count(cx, &contents, &shared.locks);
                reader.last_waits = reader.unfinished(cx, &contents).0;
            }
            (Event::Reported(event, stack), Some(reader)) => {
                let class = reader.class(class_of(event.report.mark));
                reader.tasks.add(cx, class, &event, stack.as_deref());
            }
            (_, None) => {}
        }
    }

    /// The kernel has watched this arena from its first count.
    fn open(&mut self, cx: &mut Context, shared: &mut Shared, index: usize, base: u64) {
        if self.readers[index].is_some() {
            return;
        }
        let reader = self.readers[index].insert(Reader::new(index, base).into());
        // Spin is the exact waiting, less the time that the kernel saw the waiter away.
        cx.target.needs_every_switch = true;
        reader.probes = self.inherited_probes.remove(&base);
        if reader.probes.is_none() && cx.is_alive() {
            cx.target.space.expire();
            cx.refresh_space();
            reader.probes = shared.files.probe_for_arena(cx.pid(), base);
        }
    }

    /// Returns false if it has skipped the reading, since an arena is still resting.
    pub fn read(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        known: &ProcessState,
        reading: Reading,
    ) -> bool {
        // An event may have been lost.
        for (index, &base) in known
            .arenas
            .iter()
            .enumerate()
            .filter(|&(_, &base)| base != 0)
        {
            self.open(cx, shared, index, base);
        }
        let now = clock::now();
        let is_due = reading == Reading::Asked
            || self
                .readers
                .iter()
                .flatten()
                .all(|reader| now >= reader.due);
        for reader in self.readers.iter_mut().flatten() {
            restore_probes(cx, &mut shared.files, reader);
            if is_due {
                read_one(cx, shared, reader);
            }
            reader.say_if_unprobed(cx);
        }
        if is_due && reading == Reading::Routine {
            tracing::debug!(pid = cx.pid(), "read its arenas unasked");
        }
        is_due
    }

    pub fn close(self, cx: &mut Context, shared: &mut Shared, end: End) {
        let mut probed = !self.inherited_probes.is_empty();
        drop(self.inherited_probes);
        for mut reader in self.readers.into_iter().flatten() {
            cx.say(Fact::Dropped(
                &FINAL_COUNTS,
                (end == End::Gone && !reader.copied).into(),
            ));
            (reader.last_waits.iter()).for_each(|&wait| cx.say(Fact::Abandoned(wait)));
            reader
                .keys(cx.image())
                .for_each(|key| shared.locks.remove(key));
            take_next_probes(&mut reader);
            count_if_suspended(cx, &mut reader);
            probed |= reader.probes.is_some();
        }
        if probed {
            shared.files.uprobes.tidy();
        }
    }
}

/// The kernel has not seen these waiters leave their CPUs, so a sleep that is under way would pass for spin.
/// If one is in fact running, its next switch overwrites this.
fn tell_of_waiters(image: Image, shared: &Shared, reader: &Reader, contents: &Contents) {
    let waiting = (contents.busy.values())
        .filter(|live| live.wait.in_progress() && live.wait.started != UNTIMED);
    for live in waiting {
        let class = reader.class(class_of(live.wait.mark));
        let values = [tid_of(live.owner).into(), class.key, live.wait.started];
        shared.control.request(ASSUME_WAITING, image, &values);
    }
}

fn read_arena(pid: u32, base: u64) -> Result<Contents, ReadError> {
    memory::with(pid, move |memory| arena::read_whole(memory, base))?
}

fn read_one(cx: &mut Context, shared: &Shared, reader: &mut Reader) {
    match read_arena(cx.pid(), reader.base) {
        _ if !cx.is_alive() => {}
        Ok(contents) => {
            if reader.needs_symbols(&contents) {
                // A class keeps its first name, so this cannot be put off.
                cx.reload_space();
            }
            reader.count(cx, &contents, &shared.locks);
            let (waits, holds) = reader.unfinished(cx, &contents);
            waits
                .into_iter()
                .for_each(|wait| cx.say(Fact::Waiting(wait)));
            holds
                .into_iter()
                .for_each(|hold| cx.say(Fact::Holding(hold)));
        }
        // It is in the middle of an exit or an exec. A hang is reported once, elsewhere.
        Err(ReadError::Unreadable(error)) if error.kind() != ErrorKind::PermissionDenied => {}
        Err(error) => cx.cannot_profile(error),
    }
}

fn add_chunk(cx: &mut Context, reader: &mut Reader, first: u64, cells: &[u8]) {
    if first == 0 {
        reader.copy = Contents::at(reader.base);
    }
    // Without its header, the rest cannot be known to be of a version that this lockd reads.
    if (first == 0 || reader.copy.cells > 0)
        && let Err(error) = reader.copy.add(first, cells)
    {
        cx.cannot_profile(error);
        reader.copy = Contents::default();
    }
}

fn count_if_suspended(cx: &mut Context, reader: &mut Reader) {
    if let Some((Lifted::ForStop, at)) = reader.probes.as_ref().and_then(|probes| probes.lifted())
        && mem::replace(&mut reader.suspended_at, at) != at
    {
        cx.say(Fact::Dropped(&PROBES_SUSPENDED, 1));
    }
}

fn take_next_probes(reader: &mut Reader) {
    let tried = (reader.next_probes).take_if(|probes| probes.are_on() || probes.are_off());
    // Those that have been on and are off again have a loss of their own to count.
    if let Some(probes) =
        tried.filter(|probes| probes.on_since().is_some() || !probes.were_lifted())
    {
        reader.probes = Some(probes);
    }
}

/// Probes that were lifted go on again once no writer has the file, if it still has its notes.
fn restore_probes(cx: &mut Context, files: &mut Files, reader: &mut Reader) {
    take_next_probes(reader);
    if reader.next_probes.is_none()
        && reader
            .probes
            .as_ref()
            .is_some_and(|probes| probes.were_lifted())
    {
        count_if_suspended(cx, reader);
        reader.next_probes = files.probe_for_arena(cx.pid(), reader.base);
    }
}
