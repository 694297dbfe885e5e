//! One process that runs Go: its probes, its waiters and its stacks.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lockd_common::process::Image;
use lockd_common::runtime::FRAMES;
use lockd_common::sleeps::{key, lock_in};
use lockd_common::sources::go::{
    ASSUME_WAITING, ENROL, FORGET_WAITER, ID, ProcessState, USE_OWN_PROBES, Waiter, id_of,
};
use lockd_common::wait::State;

use super::catalogue::Catalogue;
use super::explain::Explainer;
use super::goroutines::Goroutines;
use super::late::PROBED_LATE;
use super::parked::{Parked, Semaphores};
use super::program::Program;
use crate::bpf::uprobes::{Lifted, Probes, Scope, Uprobes};
use crate::bpf::{Control, Table};
use crate::model::clock::{self, SECOND};
use crate::model::losses::PROBES_SUSPENDED;
use crate::model::{Code, Domain, Fact, Location, LockClass, Trace};
use crate::process::memory::{self, Memory};
use crate::process::{procfs, threads};
use crate::sources::context::Context;
use crate::sources::source::{RawStack, up_to_zero};
use crate::sources::survey::Mark;

/// A wait this old is checked against the process, in case its end has gone unseen.
const CHECKED_AFTER_NS: u64 = SECOND;

/// What all images share.
pub struct Kernel {
    pub states: Table<Image, ProcessState>,
    pub control: Control,
    pub uprobes: Uprobes,
}

pub struct GoProcess {
    pub program: Arc<Program>,
    pub explainer: Explainer,
    /// Its own, or those that all processes of its program share. `None` while it is not traced.
    probes: Option<Arc<Probes>>,
    /// When its waits were first seen, by them or by the survey.
    pub probed_since: Option<u64>,
    /// That this was after its start has been counted.
    pub is_counted_late: bool,
    /// They were lifted then, and it has had no others yet.
    lifted_at: Option<u64>,
    /// Goroutines may have been waiting unseen since then. `None` if that is when the probes go on.
    unseen_since: Option<u64>,
    has_unseen: bool,
}

impl GoProcess {
    /// `is_new` if lockd has seen it start.
    pub fn new(cx: &Context, program: Arc<Program>, bias: u64, is_new: bool) -> Self {
        let semaphores = |address: u64| Semaphores {
            address: address.wrapping_add(bias),
            minor: program.table.minor,
        };
        let state = program.state(bias);
        let goroutines =
            |layout| Goroutines::new(layout, program.table.clone(), bias, state.lock_callers);
        let explainer = Explainer {
            goroutines: program.goroutines.map(goroutines),
            table: program.table.clone(),
            bias,
            state,
            semaphores: program.sites.map(|sites| semaphores(sites.semaphores)),
            is_probed: Arc::new((!cx.target.is_surveyed).into()),
            catalogue: Catalogue::default(),
            firsts: HashMap::new(),
            is_behind: Arc::default(),
        };
        Self {
            program,
            explainer,
            probes: None,
            probed_since: cx.target.is_surveyed.then(clock::now),
            is_counted_late: false,
            lifted_at: None,
            unseen_since: (!is_new && !cx.target.is_surveyed).then_some(cx.image().since),
            has_unseen: true,
        }
    }

    /// Tells the kernel programs of it, unless one of the `shared` probes has.
    pub fn enrol(&mut self, cx: &Context, kernel: &mut Kernel, shared: Option<Arc<Probes>>) {
        let state = self.explainer.state;
        if let Some((probes, template)) = shared.zip(self.program.template()) {
            let shift = state.parks.wrapping_sub(template.parks);
            let values = [state.file.inode, state.file.size, shift];
            kernel.control.request(ENROL, cx.image(), &values);
            self.probes = Some(probes);
        } else if kernel.states.get(cx.image()).is_none() {
            kernel.states.set(cx.image(), state);
        }
    }

    /// Lets go of probes that have come off by no choice of its own. Returns whether there were any.
    pub fn check_probes(&mut self, cx: &mut Context) -> bool {
        let Some(probes) = &self.probes else {
            return false;
        };
        self.probed_since = self.probed_since.or(probes.on_since());
        let (reason, lifted_at) = match (probes.lifted(), probes.scope) {
            (Some((Lifted::ForStop, at)), _) => (&PROBES_SUSPENDED, at),
            (Some((_, at)), _) => (&PROBED_LATE, at),
            (None, Scope::IdleFile) if probes.are_off() => (&PROBED_LATE, cx.image().since),
            (None, Scope::ProcessOf(tid)) if !procfs::exists(tid.get()) && cx.is_alive() => {
                (&PROBED_LATE, clock::now())
            }
            (None, _) => return false,
        };
        // A start without them is counted as it ends.
        cx.say(Fact::Dropped(reason, probes.on_since().is_some().into()));
        (self.probes, self.lifted_at) = (None, Some(lifted_at));
        (self.unseen_since, self.has_unseen) = (None, true);
        true
    }

    /// Asks for probes of its own, if it is due some.
    pub fn probe(&mut self, cx: &Context, kernel: &Kernel) {
        if self.probes.is_none() && self.is_due(cx) && cx.is_alive() {
            // The survey counts until the probes are on and have been told who waits.
            let counts = !cx.target.is_surveyed;
            kernel
                .control
                .request(USE_OWN_PROBES, cx.image(), &[counts.into()]);
            self.explainer.is_probed.store(counts, Relaxed);
            let scope = self.scope(cx);
            self.probes = scope.and_then(|scope| self.program.attach(&kernel.uprobes, scope));
            self.lifted_at = None;
        }
    }

    /// It is no longer traced. Returns whether it had probes.
    pub fn unprobe(&mut self, cx: &Context, kernel: &Kernel) -> bool {
        let had_probes = self.probes.take().is_some();
        if had_probes {
            kernel.control.request(USE_OWN_PROBES, cx.image(), &[0]);
            kernel.uprobes.tidy();
        }
        self.explainer.is_probed.store(false, Relaxed);
        (self.unseen_since, self.has_unseen) = (None, true);
        had_probes
    }

    /// The first thread that a Go program makes is the runtime's monitor, which runs no goroutine and
    /// never ends. Nothing of the kind is known of a program that has loaded Go as a library.
    fn scope(&self, cx: &Context) -> Option<Scope> {
        if !self.is_executable(cx) {
            return NonZeroU32::new(cx.pid()).map(Scope::Process);
        }
        let second = fs::read_dir(format!("/proc/{}/task", cx.pid()))
            .ok()?
            .nth(1)?;
        Some(Scope::ProcessOf(
            second.ok()?.file_name().to_str()?.parse().ok()?,
        ))
    }

    pub fn is_executable(&self, cx: &Context) -> bool {
        self.program.table.binary.name == cx.target.executable
    }

    /// The symbol of a global variable.
    pub fn global(&self, address: u64) -> Option<String> {
        let (binary, address) = (
            &self.program.table.binary,
            address.wrapping_sub(self.explainer.bias),
        );
        let name = binary.function(Some(address).filter(|&at| binary.elf.covers(at))?)?;
        Some(match address.wrapping_sub(binary.entry(address)?) {
            0 => name,
            offset => format!("{name}+{offset:#x}"),
        })
    }

    /// With the probes off, a wait can end and another like it begin, unless its lock is stuck.
    pub fn is_surely_waiting(&self, waiter: &Waiter) -> bool {
        self.lifted_at
            .is_none_or(|at| waiter.wait.since + CHECKED_AFTER_NS < at)
    }

    fn is_due(&self, cx: &Context) -> bool {
        self.program.sites.is_some() && cx.target.is_traced
    }

    /// Whether it needs probes now, and cannot have them.
    pub fn is_unprobed(&self, cx: &Context) -> bool {
        let has_failed = |probes: &Arc<Probes>| {
            probes.are_off() && probes.on_since().is_none() && probes.scope != Scope::IdleFile
        };
        // One with a single thread has not started its runtime, or is a child that is about to exec.
        self.is_due(cx)
            && self.probes.as_ref().is_none_or(has_failed)
            && threads::has_several(cx.pid())
    }

    fn read<T: Send + 'static>(
        &self,
        cx: &Context,
        read: impl FnOnce(&Explainer, &Memory) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let explainer = self.explainer.clone();
        memory::with(cx.pid(), move |memory| read(&explainer, memory)).ok()?
    }

    /// Where a goroutine is parked.
    pub fn trace_of(&self, cx: &Context, goroutine: u64) -> Option<Trace> {
        let stack = self.read(cx, move |reader, memory| {
            reader.stack(memory, goroutine, FRAMES)
        })?;
        Some(
            stack
                .into_iter()
                .filter_map(|address| self.caller(address))
                .collect(),
        )
    }

    /// Once the probes are on, tells the kernel programs of the goroutines that were waiting already.
    /// Returns the key of each lock, with one of them.
    pub fn adopt_waiters(&mut self, cx: &mut Context, kernel: &Kernel) -> HashMap<u64, u64> {
        let probes = self.probes.as_ref().filter(|probes| probes.are_on());
        let on_since = probes.and_then(|probes| probes.on_since());
        let mut adopted = HashMap::new();
        let Some(on_since) = on_since.filter(|_| std::mem::take(&mut self.has_unseen)) else {
            return adopted;
        };
        if on_since < cx.image().since && self.unseen_since.is_none() {
            return adopted;
        }
        let is_first = !self.explainer.is_probed.swap(true, Relaxed);
        if is_first {
            kernel.control.request(USE_OWN_PROBES, cx.image(), &[1]);
        }
        // The survey has found the locks.
        let wanted = is_first.then(|| HashSet::from_iter(cx.target.ledger.keys(ID).map(lock_in)));
        let waiters = self.read(cx, move |reader, memory| {
            let mut locks: HashMap<u64, Option<bool>> = HashMap::new();
            let semaphores = reader.semaphores?;
            let mut parked = semaphores.all(memory, wanted.as_ref())?;
            parked.retain(|parked| {
                let is_lock = locks.entry(parked.semaphore).or_default();
                *is_lock = is_lock.or_else(|| reader.waits_for_lock(memory, parked.goroutine));
                *is_lock == Some(true)
            });
            let trees = semaphores.trees(memory)?;
            let first = |at| Some((at, semaphores.find(memory, &trees, at)?.identity()));
            let locks = locks
                .into_iter()
                .filter(|(_, is_lock)| *is_lock == Some(true));
            let firsts: HashMap<u64, u64> = locks.filter_map(|(at, _)| first(at)).collect();
            Some((parked, firsts))
        });
        let (waiters, firsts) = waiters.unwrap_or_default();
        let now = clock::now();
        let unseen_since = self
            .unseen_since
            .unwrap_or(if is_first { now } else { on_since });
        for Parked {
            goroutine,
            semaphore,
        } in waiters
        {
            let class = LockClass {
                source: ID,
                key: key(ID, semaphore),
            };
            let handed = firsts.get(&semaphore).and_then(|&first| {
                (cx.target.ledger).hand_over(class, id_of(goroutine), Mark::Queue(first), now)
            });
            let (since, from) = handed.unwrap_or((unseen_since, unseen_since));
            if kernel.control.request(
                ASSUME_WAITING,
                cx.image(),
                &[goroutine, class.key, since, from],
            ) != 0
            {
                adopted.insert(class.key, goroutine);
            }
        }
        cx.target.ledger.handed(now);
        adopted
    }

    /// Of the kernel's `waiters`, by goroutine, keeps the true ones and has the others removed.
    pub fn check_waiters(
        &mut self,
        cx: &Context,
        kernel: &Kernel,
        waiters: &mut Vec<(u64, Waiter)>,
    ) {
        let now = clock::now();
        let is_old = |waiter: &Waiter| waiter.wait.changed_at + CHECKED_AFTER_NS < now;
        let needs_check = waiters.iter().any(|(_, waiter)| is_old(waiter));
        let wanted =
            HashSet::from_iter(waiters.iter().map(|(_, waiter)| lock_in(waiter.wait.lock)));
        let read = move |reader: &Explainer, memory: &Memory| {
            reader.semaphores?.all(memory, Some(&wanted))
        };
        let parked: Option<HashSet<Parked>> = needs_check.then(|| self.read(cx, read)).flatten();
        waiters.retain(|&(goroutine, waiter)| {
            let (wait, semaphore) = (waiter.wait, lock_in(waiter.wait.lock));
            let is_parked = (parked.as_ref()).is_none_or(|parked| {
                parked.contains(&Parked {
                    goroutine,
                    semaphore,
                })
            });
            let is_recent = !is_old(&waiter) || wait.woken_at + CHECKED_AFTER_NS > now;
            let is_true =
                cx.target.is_traced && self.is_surely_waiting(&waiter) && (is_parked || is_recent);
            if !is_true
                && kernel
                    .control
                    .request(FORGET_WAITER, cx.image(), &[goroutine, wait.since])
                    != 0
                && cx.target.is_traced
            {
                (self.unseen_since, self.has_unseen) = (Some(now), true);
            }
            is_true && wait.is(State::Asleep)
        });
    }

    fn locate(&self, address: u64) -> Option<Location> {
        let (table, address) = (
            &self.program.table,
            address.wrapping_sub(self.explainer.bias),
        );
        (table.code.contains(&address))
            .then(|| table.binary.places.locate(table, Domain::Runtime, address))
    }

    fn caller(&self, return_address: u64) -> Option<Location> {
        self.locate(return_address.wrapping_sub(1))
    }

    pub fn name_frames(&self, stack: RawStack, native: Trace) -> Trace {
        let (frames, [ip, sp, ..]) = (up_to_zero(stack.frames), stack.registers);
        let callers = frames.iter().filter_map(|&address| self.caller(address));
        let Some(innermost) = self.locate(ip) else {
            // It is in C code, or in the vDSO.
            let table = &self.program.table;
            let is_go = |location: &&Location| {
                table.binary.places.has(location) && table.code.contains(&location.address)
            };
            let (outside, callers) = (
                native.iter().take_while(|location| !is_go(location)),
                Vec::from_iter(callers),
            );
            return if callers.is_empty() {
                native
            } else {
                outside.cloned().chain(callers).collect()
            };
        };
        // A function that has no frame, or has none yet, leaves its caller out of the chain.
        let depth = self
            .program
            .table
            .stack_depth(innermost.address)
            .filter(|&depth| depth <= 8);
        let skipped = depth.and_then(|depth| stack.word(sp.wrapping_add(depth)));
        let skipped = skipped
            .filter(|address| Some(address) != frames.first())
            .and_then(|address| self.caller(address));
        [innermost]
            .into_iter()
            .chain(skipped)
            .chain(callers)
            .collect()
    }
}
