//! Loads the shared programs, with as many sources as the kernel takes.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use aya_log::EbpfLogger;
use lockd_common::control::{
    ADD_SOURCE, ANNOUNCE, FORGET_SLEEPS, FORGET_THREAD, KEEP_FLAGS, START_RUNTIME, TAKE_OVER,
    TRACE, Takeover, UNWATCH, WATCH,
};
use lockd_common::process::Image;
use lockd_common::runtime::Walk;
use lockd_common::source::SourceId;

use super::btf::Types;
use super::control::Control;
use super::events::Events;
use super::features::Identity;
use super::maps::Maps;
use super::object::Object;
use super::plan::{CONTROL, Mode, Plan, Programs, Reach};
use super::tasks::Tasks;
use crate::model::SourceState;
use crate::model::limits::Limits;

/// The programs stay attached for as long as this lives.
pub struct Bpf {
    /// The sources take their own maps and programs from it.
    pub object: Object,
    pub maps: Maps,
    pub events: Events,
    pub log: EbpfLogger<&'static dyn log::Log>,
    pub tasks: Arc<Tasks>,
    control: Control,
    /// Of each source that was wanted, by its name.
    pub sources: BTreeMap<&'static str, SourceState>,
    /// Why running threads are not sampled, if they are not.
    pub no_sampling: Option<String>,
}

impl Bpf {
    /// It fails only if no source is left.
    pub fn load(mode: Mode, limits: &Limits, types: &Types, wanted: &[&Programs]) -> Result<Self> {
        let no_sampling = Identity::read().copies_user_memory_safely().err();
        let load = |sources: &[&Programs]| {
            Object::load(
                &Plan::new(mode, limits, types, no_sampling.is_none(), sources)?,
                types,
            )
        };
        let state = |programs: &Programs| match (programs.requires)(types) {
            _ if mode == Mode::Everything && programs.reach != Reach::Recognised => {
                SourceState::Unused
            }
            Ok(()) => SourceState::On,
            Err(lack) => SourceState::Failed(lack),
        };
        let mut states: Vec<_> = wanted
            .iter()
            .map(|&programs| (programs, state(programs)))
            .collect();
        let mut object = load(&those_on(&states)?).or_else(|_| {
            // A source's code is in the shared programs too, so each is tried alone.
            load(&[])?;
            for (programs, state) in states
                .iter_mut()
                .filter(|(_, state)| *state == SourceState::On)
            {
                if let Err(error) = load(&[programs]) {
                    *state = SourceState::Failed(format!("{error:#}"));
                }
            }
            load(&those_on(&states)?)
        })?;
        Ok(Self {
            maps: Maps::take(&mut object)?,
            events: Events::take(&mut object)?,
            log: object.logger()?,
            tasks: object.tasks()?.into(),
            control: object.control(CONTROL)?,
            object,
            sources: states
                .into_iter()
                .map(|(programs, state)| (programs.name, state))
                .collect(),
            no_sampling,
        })
    }

    /// Puts a process in the map as `image`, or adds to the flags of the image that is there.
    pub fn watch(&self, image: Image, flags: u64) {
        self.control.request(WATCH, image, &[flags]);
    }

    pub fn keep_flags(&self, image: Image, flags: u64) {
        self.control.request(KEEP_FLAGS, image, &[flags]);
    }

    /// Returns whether the image was still in the map.
    pub fn unwatch(&self, image: Image) -> bool {
        self.control.request(UNWATCH, image, &[]) != 0
    }

    /// From now on, `source` is asked about the image.
    pub fn add_source(&self, image: Image, source: SourceId) {
        self.control.request(ADD_SOURCE, image, &[source.0.into()]);
    }

    pub fn start_runtime(&self, image: Image, walk: Walk) {
        let [first, second, third, fourth] = bytemuck::cast(walk);
        self.control
            .request(START_RUNTIME, image, &[0, first, second, third, fourth]);
    }

    /// From `since` on, the scheduler's hooks follow the image. Zero ends that.
    pub fn trace(&self, image: Image, since: u64) {
        self.control.request(TRACE, image, &[since]);
    }

    pub fn announce(&self, image: Image) {
        self.control.request(ANNOUNCE, image, &[]);
    }

    /// The same, for any thread.
    pub fn announcer(&mut self) -> Result<impl Fn(Image) + Send + Sync + use<>> {
        let control = self.object.control(CONTROL)?;
        Ok(move |image| _ = control.request(ANNOUNCE, image, &[]))
    }

    /// Returns false if the thread has woken since.
    pub fn take_over(&self, image: Image, sleep: Takeover) -> bool {
        self.control
            .request(TAKE_OVER, image, &bytemuck::cast::<_, [u64; 7]>(sleep))
            != 0
    }

    pub fn forget_sleeps(&self, image: Image, lock: u64) {
        self.control.request(FORGET_SLEEPS, image, &[lock]);
    }

    pub fn forget_thread(&self, image: Image, tid: u32) {
        self.control.request(FORGET_THREAD, image, &[tid.into()]);
    }

    /// The same for all threads of the images that are no longer watched.
    pub fn forget_threads(&self, is_unwatched: impl Fn(&Self, Image) -> bool) {
        for (key, thread) in self.maps.threads.entries() {
            let image = Image {
                since: thread.image_since,
                pid: key.pid.into(),
            };
            if is_unwatched(self, image) {
                self.forget_thread(image, key.tid);
            }
        }
    }
}

fn those_on<'a>(states: &[(&'a Programs, SourceState)]) -> Result<Vec<&'a Programs>> {
    let on = states.iter().filter(|(_, state)| *state == SourceState::On);
    let on: Vec<&Programs> = on.map(|&(programs, _)| programs).collect();
    if on.is_empty() {
        let why = |(programs, state): &(&Programs, SourceState)| match state {
            SourceState::Failed(cause) => format!("{}: {cause}", programs.name),
            _ => format!("{} needs --all, --pid, --exe or --cgroup", programs.name),
        };
        let causes: Vec<String> = states.iter().map(why).collect();
        bail!("no source of waits can run ({})", causes.join("; "));
    }
    Ok(on)
}
