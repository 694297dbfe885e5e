//! Sleeps on futexes, in programs that know nothing of lockd.
//!
//! The kernel programs count the sleeps on each futex. This source tells the locks among them from
//! the idle waits, by the stacks of their first sleepers and by how they behave.

mod classify;
mod explain;
mod kinds;
mod process;
mod tracked;

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sources::futex::{self as kernel, Futex, ID};

use self::process::{Futexes, Maps};
use super::context::{Context, Scan};
use super::sleeps::Listed;
use super::source::{Definition, End, News, Notice, Reading, Source, Status};
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs, Reach, Table};
use crate::model::losses::Reason;

const CONTROL: &str = "futex_control";

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "futex",
        reach: Reach::Selected,
        requires: |_| Ok(()),
        tracepoints: &["sched_waking"],
        others: &[CONTROL],
        maps: |limits| {
            vec![
                ("FUTEX_USERS", limits.futexes),
                ("FUTEXES", limits.futexes),
                ("EVICTED", limits.processes),
            ]
        },
        globals: |limits| vec![("FUTEX_SHARE", limits.futexes.div_ceil(2))],
    },
    losses: &[(&TOO_MANY_FUTEXES, Some(kernel::TOO_MANY_FUTEXES))],
    explainer: Some(|| Box::new(explain::Futexes)),
    capacities: |limits| vec![("futexes", limits.futexes)],
    start,
};

static TOO_MANY_FUTEXES: Reason = Reason::harmful(
    "too_many_futexes",
    "Sleeps on futexes that found no room",
    "Their waiting is missing; raise limits.futexes.",
)
.hiding_waits();

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let maps = Maps {
        users: Table::take(object, "FUTEX_USERS")?,
        futexes: Table::take(object, "FUTEXES")?,
        evicted: Table::take(object, "EVICTED")?,
        control: object.control(CONTROL)?,
        names: Default::default(),
    };
    let (images, listed) = Default::default();
    Ok(Box::new(FutexSource {
        maps,
        images,
        listed,
    }))
}

struct FutexSource {
    maps: Maps,
    images: HashMap<Image, Futexes>,
    /// What the kernel's maps had at the start of this round, for the images not read yet.
    listed: HashMap<Image, Listed>,
}

impl FutexSource {
    fn futexes_of(&mut self, cx: &Context) -> (&mut Futexes, &mut Maps) {
        let futexes = self.images.entry(cx.image()).or_default();
        if cx.target.runtime.is_some() {
            futexes.note_runtime(cx.image(), &self.maps);
        }
        (futexes, &mut self.maps)
    }
}

impl Source for FutexSource {
    fn attach(&mut self, _: &mut Context, _: Origin, _: &mut Scan) -> u64 {
        0
    }

    fn hear(&mut self, cx: &mut Context, news: News) {
        match news {
            News::Waiter(key, trace) => {
                let (futexes, maps) = self.futexes_of(cx);
                futexes.learn_from(cx.image(), maps, Futex(key), trace);
            }
            News::Waker(key, trace) => self.futexes_of(cx).0.woken_from(Futex(key), trace),
            _ => {}
        }
    }

    fn read(&mut self, cx: &mut Context, _: Reading) -> bool {
        let listed = Listed::take(&mut self.listed, cx, ID);
        if !listed.locks.is_empty() {
            let (futexes, maps) = self.futexes_of(cx);
            futexes.read(cx, maps, &listed);
        }
        true
    }

    fn detach(&mut self, cx: &mut Context, _: End) {
        let futexes = self.images.remove(&cx.image()).unwrap_or_default();
        futexes.close(cx, &mut self.maps);
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::Round(round) => self.listed = round.list(ID, self.maps.futexes.keys()),
            Notice::Orphans(is_orphan) => {
                self.maps.futexes.retain(|key| !is_orphan(key.image));
                self.maps.users.retain(|&image| !is_orphan(image));
            }
            _ => {}
        }
    }

    fn status(&self) -> Status {
        Status {
            entries: vec![("futexes", self.maps.futexes.fill().entries)],
            ..Status::default()
        }
    }
}
