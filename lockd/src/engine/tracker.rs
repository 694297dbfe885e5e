//! Follows each image from its arrival to its end.

use lockd_common::events::Departure;
use lockd_common::process::{ANNOUNCED, Image, LAUNCHER, SELECTED, STICKY};

mod pauses;
mod surveys;

pub use self::surveys::Surveying;
use super::driver::Driver;
use super::watchlist::Watchlist;
use super::{deadlocks, leaders};
use crate::bpf::Bpf;
use crate::bpf::events::{Arrival, Event, Origin};
use crate::diagnosis::deadlocks::{Cycle, SETTLED_NS};
use crate::model::clock;
use crate::process::procfs;
use crate::process::service::Namer;
use crate::sources::{End, Reading, Scan};

/// A flood of events must not keep the engine from answering.
const EVENTS_PER_TURN: usize = 100_000;
/// Listing a map walks all its buckets. An image that began and ended unheard is rare enough to
/// wait this long.
const ORPHANS_WAIT_NS: u64 = 30 * clock::SECOND;

pub struct Tracker {
    pub driver: Driver,
    pub watchlist: Watchlist,
    /// Under a budget.
    pub surveying: Option<Surveying>,
    /// A process has moved to another cgroup since this was last cleared.
    pub cgroup_changed: bool,
    /// Of a single run: those that lasted until their process ended.
    pub past_deadlocks: Vec<Cycle>,
    /// When to look for map entries of no image. Whatever can leave some sets it to zero.
    orphans_due: u64,
}

impl Tracker {
    pub fn new(driver: Driver, namer: Namer) -> Self {
        Self {
            driver,
            watchlist: Watchlist {
                namer,
                ..Watchlist::default()
            },
            surveying: None,
            cgroup_changed: false,
            past_deadlocks: Vec::new(),
            orphans_due: 0,
        }
    }

    pub fn take_events(&mut self) {
        // First, since a process is announced before its look is handed in.
        let mut surveys = self.take_surveys();
        for _ in 0..EVENTS_PER_TURN {
            let Some(event) = self.driver.bpf.events.next() else {
                break;
            };
            if let Event::Ended(Departure { header, .. }) = &event {
                surveys.extend(self.take_surveys());
                let last = surveys.iter().rposition(|survey| survey.has(header.image));
                let earlier = Vec::from_iter(surveys.drain(..last.map_or(0, |last| last + 1)));
                earlier
                    .into_iter()
                    .for_each(|survey| self.add_survey(survey));
            }
            self.handle(event);
        }
        surveys
            .into_iter()
            .for_each(|survey| self.add_survey(survey));
        self.driver.collect_problems();
    }

    fn handle(&mut self, event: Event) -> Option<()> {
        let (driver, images) = (&mut self.driver, &mut self.watchlist.images);
        match event {
            Event::Arrived(arrival) => self.arrive(arrival, &mut Scan::default())?,
            Event::Remapped(image) => driver.remapped(images.get_mut(&image)?),
            Event::Sampled {
                moment,
                sample,
                stack,
            } => {
                let (image, waiters) = (sample.header.image, sample.waiters);
                for charge in driver.sampled(images.get_mut(&image)?, moment, &sample, &stack) {
                    driver.charge(images.get_mut(&waiters)?, charge);
                }
            }
            Event::OfSource(header, bytes) => {
                let watched = images.get_mut(&header.image)?;
                driver.event(watched, header, &bytes);
                driver.retrace(
                    watched,
                    self.surveying.as_ref().map(|surveying| &surveying.windows),
                );
            }
            Event::Ended(Departure {
                header,
                at,
                cpu_ns,
                sleep_entries,
            }) => {
                if let Some(watched) = images.get_mut(&header.image) {
                    watched.account(&mut driver.totals, cpu_ns);
                    watched.census.ended_at = Some(at);
                    watched.target.may_have_sleeps = sleep_entries != 0;
                }
                self.end(header.image, End::Gone);
            }
            Event::CgroupChanged => self.cgroup_changed = true,
        }
        Some(())
    }

    /// `None` if it is turned away.
    fn arrive(&mut self, arrival: Arrival, scan: &mut Scan) -> Option<()> {
        let origin = arrival.origin;
        if arrival.is_traced() {
            // Its switches go unseen until then. A failure is reported as it is retraced.
            let _ = self.driver.bpf.object.hook_scheduler(true);
        }
        let Some(watched) = self.watchlist.admit(&mut self.driver, arrival) else {
            self.orphans_due = 0;
            return None;
        };
        self.driver.attach(watched, origin, scan);
        self.driver.retrace(
            watched,
            self.surveying.as_ref().map(|surveying| &surveying.windows),
        );
        Some(())
    }

    /// Puts a process in the kernel's map, or adds to its flags there.
    pub fn enter(&mut self, pid: u32, flags: u64) -> Option<Image> {
        let image = Image {
            since: clock::now(),
            pid: pid.into(),
        };
        self.driver.bpf.watch(image, flags);
        Some(self.driver.bpf.maps.processes.get(pid)?.image)
    }

    /// Begins to watch processes that were running already. Returns how many it did not watch with
    /// these flags before.
    pub fn adopt(&mut self, pids: Vec<u32>, flags: u64, scan: &mut Scan) -> u64 {
        let mut adopted = 0;
        for pid in pids {
            let known = self.driver.bpf.maps.processes.get(pid);
            if known.is_none_or(|process| process.flags & flags != flags) {
                adopted += u64::from(self.adopt_one(pid, flags, scan).is_some());
            }
        }
        adopted
    }

    fn adopt_one(&mut self, pid: u32, flags: u64, scan: &mut Scan) -> Option<()> {
        procfs::executable_name(pid).filter(|_| pid != std::process::id())?;
        // First, so that what happens after the sources have looked is heard, and so is an exec.
        let image = self.enter(pid, flags)?;
        let Some(arrival) = found(image, Origin::Running, flags) else {
            // It exited before it was in the map, so the kernel will not take it out.
            self.driver.bpf.unwatch(image);
            return None;
        };
        self.arrive(arrival, scan)
    }

    /// Adopts every process that a source recognises. Returns how many were not watched before.
    pub fn adopt_recognised(&mut self) -> u64 {
        let (mut scan, mut pids) = (Scan::default(), procfs::all());
        pids.retain(|&pid| {
            self.driver.bpf.maps.processes.get(pid).is_none()
                && self.driver.recognises(pid, &mut scan)
        });
        self.adopt(pids, 0, &mut scan)
    }

    pub fn read_all(&mut self, reading: Reading) {
        let reading = if self.driver.single_run {
            Reading::Asked
        } else {
            reading
        };
        if self.read_each(reading) {
            self.read_each(reading);
        }
        deadlocks::across(&mut self.watchlist.images);
        leaders::find(&mut self.driver, &mut self.watchlist.images);
        // The last counts of those that ended meanwhile.
        self.take_events();
        self.driver.totals.settle(false, clock::now());
    }

    /// Returns whether a process has turned out to be suspended, so that its waits were too old.
    fn read_each(&mut self, reading: Reading) -> bool {
        self.driver.begin_round();
        // The samples that name what the sources have just listed were sent before.
        self.take_events();
        self.driver.totals.forget_present();
        let mut is_wrong = false;
        for watched in self.watchlist.images.values_mut() {
            self.driver.read(watched, reading);
            is_wrong |= pauses::look(watched);
        }
        is_wrong
    }

    pub fn end(&mut self, image: Image, end: End) {
        self.orphans_due = 0;
        if let Some(mut watched) = self.watchlist.images.remove(&image) {
            self.driver.detach(&mut watched, end);
            watched.account(&mut self.driver.totals, 0);
            if self.driver.single_run && watched.totals.abandoned_ns >= SETTLED_NS {
                let lasted = watched.deadlocks.into_iter();
                lasted.for_each(|cycle| deadlocks::add(&mut self.past_deadlocks, cycle));
            }
        }
    }

    /// Stops watching an image that has just been read, and so has no last counts to lose.
    pub fn release(&mut self, image: Image) {
        let was_running = self.driver.bpf.unwatch(image);
        if was_running {
            // They would keep its sleepers from being found, if it were soon watched again.
            self.driver.bpf.forget_threads(|_, of| of == image);
        }
        self.end(
            image,
            if was_running {
                End::Released
            } else {
                End::Gone
            },
        );
    }

    /// Takes an image that has just been read as if it had been found running now.
    pub fn adopt_again(&mut self, image: Image) {
        let Some(process) = self.driver.bpf.maps.process(image) else {
            return;
        };
        self.release(image);
        self.adopt(
            vec![image.pid as u32],
            process.flags & (SELECTED | STICKY),
            &mut Scan::default(),
        );
    }

    /// Gives the processes of containers that have become known their names. All have just been read.
    pub fn rename(&mut self) {
        let Watchlist { images, namer, .. } = &self.watchlist;
        let renamed = images
            .values()
            .map(|watched| &watched.target)
            .filter(|target| {
                namer.may_improve(&target.service)
                    && (namer.name(target.image.pid as u32, &target.executable))
                        .is_some_and(|name| name != target.service)
            });
        for image in Vec::from_iter(renamed.map(|target| target.image)) {
            self.adopt_again(image);
        }
    }

    pub fn replace_driver(&mut self, driver: Driver) {
        self.read_all(Reading::Asked);
        for image in self.watchlist.images.keys().copied().collect::<Vec<_>>() {
            self.release(image);
        }
        self.surveying = None;
        let old = std::mem::replace(&mut self.driver, driver);
        self.driver.succeed(old);
    }

    pub fn deadlocks(&self) -> Vec<Cycle> {
        let mut all = Vec::new();
        let of_images = (self.watchlist.images.values()).flat_map(|watched| &watched.deadlocks);
        of_images.for_each(|cycle| deadlocks::add(&mut all, cycle.clone()));
        all
    }

    /// Makes up for events that were lost, and lets go of what is no longer needed.
    pub fn sweep(&mut self) {
        let bpf = &self.driver.bpf;
        for &image in self.watchlist.images.keys() {
            if !procfs::exists(image.pid as u32) {
                bpf.unwatch(image);
            }
        }
        let in_map = bpf.maps.processes_by_image();
        let mut gone = Vec::from_iter(self.watchlist.images.keys().copied());
        gone.retain(|image| !in_map.contains_key(image));
        let (turned_away, listed_at) = (self.watchlist.turned_away.clone(), clock::now());
        // An image that had gone by now has sent all its events by the end of this.
        self.take_events();
        (self.watchlist.turned_away).retain(|image| !turned_away.contains(image));
        (self.watchlist.crowded_out).retain(|&pid| procfs::exists(pid));
        gone.into_iter()
            .for_each(|image| self.end(image, End::Gone));

        for process in in_map
            .into_values()
            .filter(|process| process.flags & (LAUNCHER | ANNOUNCED) == ANNOUNCED)
        {
            if !self.watchlist.images.contains_key(&process.image)
                && let Some(arrival) = found(process.image, Origin::Started, process.flags)
                && self.driver.bpf.maps.process(process.image).is_some()
            {
                self.arrive(arrival, &mut Scan::default());
            }
        }
        if listed_at >= self.orphans_due {
            self.orphans_due = listed_at + ORPHANS_WAIT_NS;
            self.remove_orphans(listed_at);
        }
        self.unhook_if_unused();
        self.driver.totals.age(clock::now());
        let modules =
            (self.watchlist.images.values()).flat_map(|image| image.target.space.modules());
        (self.driver.symbols.binaries).tidy(modules.map(|(binary, _)| &**binary));
    }

    /// An image that began before `heard_until` and is not followed never will be.
    fn remove_orphans(&mut self, heard_until: u64) {
        let images = &self.watchlist.images;
        let is_orphan = |bpf: &Bpf, image: Image| {
            image.since < heard_until
                && !images.contains_key(&image)
                && bpf.maps.process(image).is_none()
        };
        // Threads first, since a sleeper's shared queue is found through its image's counts.
        self.driver.bpf.forget_threads(is_orphan);
        self.driver.remove_orphans(is_orphan);
        let bpf = &self.driver.bpf;
        for key in bpf
            .maps
            .sleeps
            .keys()
            .into_iter()
            .filter(|key| is_orphan(bpf, key.image))
        {
            bpf.forget_sleeps(key.image, key.lock);
        }
    }
}

/// The arrival of an image that the daemon has found by itself, unless its process has exited.
fn found(image: Image, origin: Origin, flags: u64) -> Option<Arrival> {
    Some(Arrival {
        image,
        origin,
        executable: procfs::executable_name(image.pid as u32)?,
        file: None,
        flags,
    })
}
