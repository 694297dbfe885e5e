//! The embedded eBPF object, loaded by one plan.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Map, MapError};
use aya::programs::{
    BtfTracePoint, FEntry, Iter, KProbe, ProbeKind, Program, ProgramError, RawTracePoint, UProbe,
};
use aya::{Btf, Ebpf, EbpfLoader};
use aya_log::EbpfLogger;

use super::btf::Types;
use super::control::Control;
use super::plan::{FINISH_SWITCH, OF_SCHEDULER, Plan, SURVEY};
use super::tasks::Tasks;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EBPF_OBJECT"));

const EXIT_FUNCTION: &str = "do_group_exit";

/// All but the scheduler's hooks stay attached for as long as this lives.
pub struct Object {
    ebpf: Ebpf,
    tracepoints: Vec<&'static str>,
    /// The links of the scheduler's hooks, while those are attached.
    of_scheduler: Vec<Box<dyn Send>>,
    /// Whether it has a hook at the end of a switch, as far as is known.
    sees_returns: bool,
}

impl Object {
    pub(super) fn load(plan: &Plan, types: &Types) -> Result<Self> {
        let Plan {
            settings,
            tracepoints,
            ..
        } = plan;
        tracing::debug!("loading {tracepoints:?} with {settings:?}");
        let mut object = Self {
            ebpf: create_maps(plan).context(
                "cannot create the eBPF maps; \
                 check that no seccomp filter, security module or memory limit forbids it",
            )?,
            tracepoints: tracepoints.clone(),
            of_scheduler: Vec::new(),
            sees_returns: plan.others.contains(&FINISH_SWITCH)
                || tracepoints.contains(&OF_SCHEDULER[1]),
        };
        let targets = tracepoints.iter().map(|name| format!("btf_trace_{name}"));
        let btf = types.ids_for_aya(&Vec::from_iter(
            targets.chain([EXIT_FUNCTION, "bpf_iter_task"].map(String::from)),
        ))?;
        object.verify(plan, &btf)?;
        if settings.exit_has_memory == 0
            && let Err(error) = object.hook_exits(&btf)
        {
            tracing::warn!(
                "cannot attach to {EXIT_FUNCTION}, so a process that exits loses what it counted \
                 in its last 2 s: {error:#}"
            );
        }
        for &name in tracepoints
            .iter()
            .filter(|name| !OF_SCHEDULER.contains(name))
        {
            (object.program::<BtfTracePoint>(name)?.attach())
                .with_context(|| format!("cannot attach to the {name} tracepoint"))?;
        }
        Ok(object)
    }

    /// Attaches the scheduler's hooks, or takes them off.
    pub fn hook_scheduler(&mut self, is_wanted: bool) -> Result<()> {
        if !is_wanted {
            self.of_scheduler.clear();
        } else if self.of_scheduler.is_empty() {
            let mut links: Vec<Box<dyn Send>> = Vec::new();
            for name in OF_SCHEDULER {
                if self.tracepoints.contains(&name) {
                    let program = self.program::<BtfTracePoint>(name)?;
                    let link = program
                        .attach()
                        .with_context(|| format!("cannot attach to the {name} tracepoint"))?;
                    links.push(Box::new(program.take_link(link)?));
                }
            }
            if self.sees_returns && !self.tracepoints.contains(&OF_SCHEDULER[1]) {
                let program = self.program::<KProbe>(FINISH_SWITCH)?;
                // GCC gives the function a suffix as it changes its arguments.
                let mut names = [".isra.0", ""]
                    .into_iter()
                    .map(|suffix| format!("{FINISH_SWITCH}{suffix}"));
                let link = names.find_map(|name| {
                    program
                        .attach(name, 0)
                        .and_then(|link| program.take_link(link))
                        .ok()
                });
                self.sees_returns = link.map(|link| links.push(Box::new(link))).is_some();
            }
            self.of_scheduler = links;
        }
        Ok(())
    }

    pub fn is_scheduler_hooked(&self) -> bool {
        !self.of_scheduler.is_empty()
    }

    /// What is missing, if no stack can be taken as a thread comes back to a CPU.
    pub fn no_returns(&self) -> Option<String> {
        (!self.sees_returns).then(|| {
            format!(
                "This kernel has neither the {} tracepoint (Linux 6.16) nor a kprobe on {FINISH_SWITCH}. So most waiters have no \
                 stack, and a holder's time off its CPU is blamed on the line that unlocks. Counts and times are whole.",
                OF_SCHEDULER[1]
            )
        })
    }

    pub(super) fn tasks(&mut self) -> Result<Tasks> {
        let program = self
            .program::<Iter>(SURVEY)?
            .fd()?
            .as_fd()
            .try_clone_to_owned()?;
        Tasks::new(program).context("cannot make a task iterator")
    }

    /// Side by side, since the verifier takes most of lockd's start-up.
    fn verify(&mut self, plan: &Plan, btf: &Btf) -> Result<()> {
        let is_wanted =
            |name: &str| plan.tracepoints.contains(&name) || plan.others.contains(&name);
        let load = |(name, program): (&str, &mut Program)| {
            let loaded = match program {
                Program::BtfTracePoint(program) => program.load(name, btf),
                Program::RawTracePoint(program) => program.load(),
                Program::UProbe(program) => program.load(),
                Program::KProbe(program) => program.load(),
                Program::Iter(program) => program.load("task", btf),
                _ => bail!("the {name} program is of a type that lockd does not load"),
            };
            loaded.map_err(|error| refused(name, error))
        };
        std::thread::scope(|scope| {
            let wanted = self.ebpf.programs_mut().filter(|(name, _)| is_wanted(name));
            let loading: Vec<_> = wanted
                .map(|program| scope.spawn(move || load(program)))
                .collect();
            loading.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .map_err(|_| anyhow!("loading a program panicked"))?
            })
        })
    }

    fn hook_exits(&mut self, btf: &Btf) -> Result<()> {
        let hook = self.program::<FEntry>(EXIT_FUNCTION)?;
        hook.load(EXIT_FUNCTION, btf)
            .map_err(|error| refused(EXIT_FUNCTION, error))?;
        hook.attach()?;
        Ok(())
    }

    fn program<'a, P>(&'a mut self, name: &str) -> Result<&'a mut P>
    where
        &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
    {
        let program = self.ebpf.program_mut(name);
        Ok(program
            .with_context(|| format!("the eBPF object has no program {name}"))?
            .try_into()?)
    }

    pub(super) fn map<T: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<T> {
        let map = (self.ebpf.take_map(name))
            .with_context(|| format!("the eBPF object has no map {name}"))?;
        map.try_into()
            .with_context(|| format!("the eBPF object's map {name} is not what this lockd expects"))
    }

    pub(super) fn logger(&mut self) -> Result<EbpfLogger<&'static dyn log::Log>> {
        Ok(EbpfLogger::init(&mut self.ebpf)?)
    }

    pub fn control(&mut self, name: &'static str) -> Result<Control> {
        let info = self.program::<RawTracePoint>(name)?.info()?;
        Ok(Control(RawTracePoint::from_program_info(
            info,
            name.into(),
        )?))
    }

    /// A handle that another thread can attach.
    pub(super) fn uprobe(&mut self, name: &'static str) -> Result<UProbe> {
        let info = self.program::<UProbe>(name)?.info()?;
        // SAFETY: the program was loaded as such a probe.
        Ok(unsafe { UProbe::from_program_info(info, name.into(), ProbeKind::Entry) }?)
    }

    /// How often the kernel has skipped a program at a tracepoint, because another run of it had
    /// been preempted on that CPU. That can happen from Linux 7.0.
    pub fn skipped_runs(&self) -> u64 {
        let skipped = |name: &&str| {
            let descriptor = self.ebpf.program(name)?.fd().ok()?.as_fd().as_raw_fd();
            let info = fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}")).ok()?;
            let count = info
                .lines()
                .find_map(|line| line.strip_prefix("recursion_misses:"));
            count?.trim().parse::<u64>().ok()
        };
        // An interrupt that spins on a lock enters these again, on any kernel, and nothing is lost.
        let counted = |name: &&&str| !name.starts_with("contention_");
        self.tracepoints
            .iter()
            .filter(counted)
            .filter_map(skipped)
            .sum()
    }
}

fn create_maps(plan: &Plan) -> Result<Ebpf> {
    // aya's loader parses the kernel's BTF as it is made, whether that is needed or not. It is not:
    // the offsets come with the settings.
    let mut loader = EbpfLoader::new();
    loader.btf(None);
    loader.override_global("SETTINGS", bytemuck::bytes_of(&plan.settings), true);
    for (name, value) in &plan.globals {
        loader.override_global(name, value, true);
    }
    for &(name, entries) in &plan.maps {
        loader.map_max_entries(name, entries);
    }
    Ok(loader.load(OBJECT)?)
}

/// One line. The verifier's log runs to thousands.
fn refused(name: &str, error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError {
        io_error,
        verifier_log,
    } = error
    else {
        return anyhow!(error).context(format!("cannot load the {name} program"));
    };
    tracing::debug!("the verifier's log:\n{verifier_log}");
    anyhow!("the kernel refused the {name} program ({io_error}); LOCKD_LOG=debug shows why")
}
