//! Locks that record themselves: those of `lockd-sync` and of the preload library.
//!
//! Their process keeps exact counts in an arena, which this source reads. The kernel programs add
//! what the scheduler did to holders and waiters, and uprobes on the slow path the wasted spin.

pub mod arena;
pub mod events;
mod files;
mod losses;
mod process;
mod reader;
mod tasks;

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sources::instrumented::ID;

use self::files::Files;
use self::process::{Arenas, Shared};
use super::context::{Context, Scan};
use super::source::{Definition, End, Finder, News, Notice, Reading, Source, Status};
use crate::bpf::events::Origin;
use crate::bpf::uprobes::{self, Uprobes};
use crate::bpf::{Object, Programs, Reach, Table, lru_entries};

const UPROBE: &str = "wait_site";
const CONTROL: &str = "arena_control";

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "instrumented",
        reach: Reach::Recognised,
        requires: |_| uprobes::are_available(),
        tracepoints: &["vm_unmapped_area"],
        others: &[UPROBE, CONTROL],
        maps: |limits| {
            vec![
                ("ARENA_OWNERS", limits.processes),
                ("LOCKS", limits.locks),
                ("STALLS", lru_entries(8192)),
            ]
        },
        globals: |limits| vec![("LOCK_SHARE", (limits.locks * 3).div_ceil(8))],
    },
    losses: &losses::ALL,
    explainer: None,
    capacities: |limits| vec![("locks", limits.locks)],
    start,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let shared = Shared {
        owners: Table::take(object, "ARENA_OWNERS")?,
        locks: Table::take(object, "LOCKS")?,
        control: object.control(CONTROL)?,
        files: Files::new(Uprobes::start(object, UPROBE, "wasted spin")?),
    };
    let (images, owners) = Default::default();
    Ok(Box::new(Instrumented {
        shared,
        images,
        owners,
    }))
}

struct Instrumented {
    shared: Shared,
    images: HashMap<Image, Arenas>,
    /// Those that the kernel programs knew to have an arena at the start of this round.
    owners: HashSet<Image>,
}

impl Instrumented {
    fn arenas_of(&mut self, cx: &Context) -> (&mut Arenas, &mut Shared) {
        (self.images.entry(cx.image()).or_default(), &mut self.shared)
    }
}

impl Finder for Instrumented {
    fn recognises(&self, pid: u32, scan: &mut Scan) -> bool {
        (files::instrumented(pid, scan).iter()).any(|file| !file.arenas.is_empty())
    }

    /// Its arenas would then be elsewhere.
    fn was_replaced(&self, image: Image, scan: &mut Scan) -> bool {
        let known = self.shared.owners.get(image).unwrap_or_default().arenas;
        if known[0] == 0 {
            return false;
        }
        let files = files::instrumented(image.pid as u32, scan).into_iter();
        let found: Vec<u64> = files.flat_map(|file| file.arenas).collect();
        !found.is_empty() && !known.iter().any(|base| found.contains(base))
    }
}

impl Source for Instrumented {
    fn attach(&mut self, cx: &mut Context, origin: Origin, scan: &mut Scan) -> u64 {
        match origin {
            // It will announce its arenas.
            Origin::Started | Origin::Noticed => 0,
            Origin::Forked(Some(parent)) => {
                if let Some(child) = self.images.get(&parent).map(Arenas::for_child) {
                    cx.target.needs_every_switch |= child.expects_any();
                    self.images.insert(cx.image(), child);
                }
                0
            }
            Origin::Forked(None) | Origin::Running => {
                let (arenas, shared) = self.arenas_of(cx);
                let files = files::instrumented(cx.pid(), scan).into_iter();
                files.map(|file| arenas.adopt(cx, shared, file)).sum()
            }
        }
    }

    fn hear(&mut self, cx: &mut Context, news: News) {
        match news {
            News::Event(kind, bytes) => {
                if let Some((index, event)) = events::decode(kind, bytes) {
                    let (arenas, shared) = self.arenas_of(cx);
                    arenas.event(cx, shared, index, event);
                }
            }
            // An arena's names are wanted when it is next read, by which time the process may be gone.
            News::Remapped if self.images.get(&cx.image()).is_some_and(Arenas::has_any) => {
                cx.refresh_space()
            }
            News::Traced if cx.target.is_traced => {
                self.images
                    .get(&cx.image())
                    .inspect(|arenas| arenas.tell_of_waiters(cx, &self.shared));
            }
            _ => {}
        }
    }

    fn read(&mut self, cx: &mut Context, reading: Reading) -> bool {
        let Some(known) =
            (self.owners.get(&cx.image())).and_then(|&image| self.shared.owners.get(image))
        else {
            return true;
        };
        let (arenas, shared) = self.arenas_of(cx);
        arenas.read(cx, shared, &known, reading)
    }

    fn detach(&mut self, cx: &mut Context, end: End) {
        self.shared.owners.remove(cx.image());
        if let Some(arenas) = self.images.remove(&cx.image()) {
            arenas.close(cx, &mut self.shared, end);
        }
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::Program(program) => _ = self.shared.files.pin(program),
            Notice::Round(_) => {
                self.owners = self.shared.owners.keys();
                self.shared.files.expire_pin();
            }
            Notice::TurnedAway(image) => self.shared.owners.remove(image),
            Notice::Orphans(is_orphan) => {
                self.shared.locks.retain(|key| !is_orphan(key.image));
                self.shared.owners.retain(|&image| !is_orphan(image));
            }
            Notice::Rules(_) => {}
        }
    }

    fn status(&self) -> Status {
        Status {
            entries: vec![("locks", self.shared.locks.fill().entries)],
            ..Status::default()
        }
    }

    fn finder(&self) -> Option<&dyn Finder> {
        Some(self)
    }

    fn problems(&mut self) -> Vec<String> {
        self.shared.files.uprobes.failures()
    }
}
