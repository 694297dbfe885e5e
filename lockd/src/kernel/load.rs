//! Loads the embedded object and attaches its tracepoints.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, anyhow};
use aya::programs::{BtfTracePoint, FEntry, ProgramError, ProgramFd, RawTracePoint, UProbe};
use aya::{Btf, Ebpf, EbpfError, EbpfLoader};
use aya_log::EbpfLogger;
use lockd_common::settings::Settings;

use super::control::{self, Control};
use super::events::Events;
use super::features::Identity;
use super::maps::Maps;
use super::uprobes::{self, Prober};
use super::{btf, calls, checks};
use crate::limits::Limits;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EBPF_OBJECT"));

/// The inode that Linux gives the initial PID namespace.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

const EXIT_FUNCTION: &str = "do_group_exit";
/// The tracepoints at which a process's life is followed.
const LIFECYCLE: [&str; 4] = [
    "sched_process_fork",
    "sched_process_exec",
    "sched_process_exit",
    "vm_unmapped_area",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Watch every process that opens an arena.
    Everything,
    /// Watch only what the daemon selects, and its children.
    Selected,
}

/// The programs stay attached for as long as the prober lives.
pub struct Kernel {
    pub maps: Maps,
    pub control: Control,
    pub events: Events,
    pub prober: Prober,
    pub log: EbpfLogger<&'static dyn log::Log>,
    /// Why running threads are not sampled, if they are not.
    pub no_sampling: Option<String>,
    lifecycle: Vec<ProgramFd>,
}

impl Kernel {
    pub fn load(mode: Mode, limits: &Limits) -> Result<Self> {
        let no_sampling = Identity::read().copies_user_memory_safely().err();
        let (settings, tracepoints) =
            plan(mode, limits, &checks::preflight()?, no_sampling.is_none())?;
        tracing::debug!("loading {tracepoints:?} with {settings:?}");
        let mut ebpf = create_maps(&settings, limits).context(
            "cannot create the eBPF maps; \
             check that no seccomp filter, security module or memory limit forbids it",
        )?;
        let log = EbpfLogger::init(&mut ebpf)?;
        let btf = Btf::from_sys_fs()
            .with_context(|| format!("cannot read the kernel's BTF in {}", btf::PATH))?;
        verify(&mut ebpf, &tracepoints, &btf)?;
        if settings.exit_has_memory == 0
            && let Err(error) = hook_exits(&mut ebpf, &btf)
        {
            tracing::warn!(
                "cannot attach to {EXIT_FUNCTION}, so a process that exits loses what it counted \
                 in its last 2 s: {error:#}"
            );
        }
        drop(btf);
        let control = load_control(&mut ebpf)?;
        program::<UProbe>(&mut ebpf, uprobes::PROGRAM)?
            .load()
            .map_err(|error| refused(uprobes::PROGRAM, error))?;
        for &name in &tracepoints {
            program::<BtfTracePoint>(&mut ebpf, name)?
                .attach()
                .with_context(|| format!("cannot attach to the {name} tracepoint"))?;
        }
        let descriptor = |name| {
            Ok(program::<BtfTracePoint>(&mut ebpf, name)?
                .fd()?
                .try_clone()?)
        };
        let lifecycle = LIFECYCLE
            .map(descriptor)
            .into_iter()
            .collect::<Result<_>>()?;
        // glibc would keep the tens of megabytes that parsing the BTF took.
        #[cfg(target_env = "gnu")]
        // SAFETY: it has no preconditions.
        unsafe {
            libc::malloc_trim(0)
        };
        Ok(Self {
            maps: Maps::take(&mut ebpf, limits)?,
            events: Events::take(&mut ebpf)?,
            control,
            log,
            no_sampling,
            lifecycle,
            prober: Prober::start(ebpf)?,
        })
    }

    /// How often the kernel has skipped a program that follows processes, because another run of it
    /// had been preempted on that CPU. That can happen from Linux 7.0.
    pub fn skipped_runs(&self) -> u64 {
        let skipped = |program: &ProgramFd| {
            let path = format!("/proc/self/fdinfo/{}", program.as_fd().as_raw_fd());
            let info = fs::read_to_string(path).ok()?;
            let count = info
                .lines()
                .find_map(|line| line.strip_prefix("recursion_misses:"));
            count?.trim().parse::<u64>().ok()
        };
        self.lifecycle.iter().filter_map(skipped).sum()
    }
}

fn hook_exits(ebpf: &mut Ebpf, btf: &Btf) -> Result<()> {
    let hook = program::<FEntry>(ebpf, EXIT_FUNCTION)?;
    hook.load(EXIT_FUNCTION, btf)
        .map_err(|error| refused(EXIT_FUNCTION, error))?;
    hook.attach()?;
    Ok(())
}

/// A handle of its own, since the prober's thread keeps the object.
fn load_control(ebpf: &mut Ebpf) -> Result<Control> {
    let loaded = program::<RawTracePoint>(ebpf, control::PROGRAM)?;
    loaded
        .load()
        .map_err(|error| refused(control::PROGRAM, error))?;
    let own = RawTracePoint::from_program_info(loaded.info()?, control::PROGRAM.into())?;
    Ok(Control(own))
}

/// Before Linux 6.16, each CPU sets 128 entries of an LRU map aside, and evicts entries in use to
/// do so. So there is room for that on top.
fn stall_entries() -> u32 {
    8192 + 256 * aya::util::nr_cpus().unwrap_or(1024) as u32
}

fn create_maps(settings: &Settings, limits: &Limits) -> Result<Ebpf, EbpfError> {
    // The loader reads the kernel's BTF and does not lend it out. Dropping that copy before the
    // next is read keeps the daemon's peak memory down.
    EbpfLoader::new()
        .btf(None)
        .override_global("SETTINGS", bytemuck::bytes_of(settings), true)
        .map_max_entries("PROCESSES", limits.processes)
        .map_max_entries("THREADS", limits.threads)
        .map_max_entries("LOCKS", limits.locks)
        .map_max_entries("FUTEXES", limits.futexes)
        .map_max_entries("OWNERLESS", limits.futexes)
        .map_max_entries("STALLS", stall_entries())
        .map_max_entries("EVICTED", limits.processes)
        .map_max_entries("EVENTS", limits.ring_bytes)
        .load(OBJECT)
}

/// Side by side, since the verifier takes most of lockd's start-up.
fn verify(ebpf: &mut Ebpf, tracepoints: &[&str], btf: &Btf) -> Result<()> {
    std::thread::scope(|scope| {
        let wanted = ebpf
            .programs_mut()
            .filter(|(name, _)| tracepoints.contains(name));
        let load = |(name, program): (&str, &mut aya::programs::Program)| {
            <&mut BtfTracePoint>::try_from(program)?
                .load(name, btf)
                .map_err(|error| refused(name, error))
        };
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

/// The settings for this kernel, and its tracepoints in the order to attach them: ends before
/// beginnings, so that no process is left in the map.
fn plan(
    mode: Mode,
    limits: &Limits,
    types: &btf::Types,
    user_copy_is_safe: bool,
) -> Result<(Settings, Vec<&'static str>)> {
    // Linux 6.16 gave the tracepoint a second argument, and moved it to before the memory goes.
    let exit_has_memory = types.tracepoint_arguments("sched_process_exit") > Some(1);
    let namespace =
        fs::metadata("/proc/self/ns/pid").map_or(INITIAL_PID_NAMESPACE, |file| file.ino());
    let settings = Settings {
        watch_all: (mode == Mode::Everything).into(),
        pid_namespace: if namespace == INITIAL_PID_NAMESPACE {
            0
        } else {
            namespace as u32
        },
        exit_has_memory: exit_has_memory.into(),
        user_copy_is_safe: user_copy_is_safe.into(),
        ring_bytes: limits.ring_bytes,
        shares: limits.per_process(),
        offsets: types.offsets()?,
        calls: calls::calls(),
    };
    let tracepoints = [
        ("sched_process_exit", true),
        ("signal_deliver", !exit_has_memory),
        (
            "sched_prepare_exec",
            types.tracepoint_arguments("sched_prepare_exec").is_some(),
        ),
        ("sched_process_exec", true),
        ("sched_switch", true),
        ("sched_waking", mode == Mode::Selected),
        ("hrtimer_expire_entry", user_copy_is_safe),
        ("sched_process_fork", true),
        (
            "cgroup_attach_task",
            mode == Mode::Selected && types.tracepoint_arguments("cgroup_attach_task").is_some(),
        ),
        ("vm_unmapped_area", true),
    ];
    Ok((
        settings,
        tracepoints
            .into_iter()
            .filter_map(|(name, wanted)| wanted.then_some(name))
            .collect(),
    ))
}

pub(super) fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
{
    Ok(ebpf
        .program_mut(name)
        .with_context(|| format!("the eBPF object has no program {name}"))?
        .try_into()?)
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
