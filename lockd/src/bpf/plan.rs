//! Which programs to load on this kernel, and with which settings.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use lockd_common::settings::Settings;
use lockd_common::source::SourceId;

use super::btf::Types;
use super::calls;
use crate::model::limits::Limits;

/// The inode that Linux gives the initial PID namespace.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

pub const CONTROL: &str = "control";
pub const SURVEY: &str = "survey";
/// The tracepoint at the end of a switch, from Linux 6.16.
const RESUMED: &str = "sched_exit_tp";
/// The function that older kernels have there.
pub const FINISH_SWITCH: &str = "finish_task_switch";
/// The tracepoints that are attached only while something is traced, in that order.
pub const OF_SCHEDULER: [&str; 4] = [
    "sched_switch",
    RESUMED,
    "sched_waking",
    "hrtimer_expire_entry",
];

/// Before Linux 6.16, each CPU sets 128 entries of an LRU map aside, and evicts entries in use to
/// do so. So there is room for that on top of those that are `wanted`.
pub fn lru_entries(wanted: u32) -> u32 {
    wanted + 256 * aya::util::nr_cpus().unwrap_or(1024) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Watch every process that a source finds by itself.
    Everything,
    /// Watch only what the daemon selects, and its children.
    Selected,
}

/// Which processes a source is asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// All that are selected. With no selector it is not loaded.
    Selected,
    /// Those in which it has found its locks. With no selector, it finds the processes too.
    Recognised,
    /// Of those that are selected, the ones that the daemon has understood. With no selector it is not loaded.
    Understood,
}

/// A source's part of the eBPF object. Programs, maps and globals go by their names there.
pub struct Programs {
    pub source: SourceId,
    /// In the configuration file, the log and the metrics.
    pub name: &'static str,
    pub reach: Reach,
    /// Says what the host lacks, and how to mend that.
    pub requires: fn(&Types) -> Result<(), String>,
    /// Each is named after its tracepoint, and is attached. Sources may share one.
    pub tracepoints: &'static [&'static str],
    /// Uprobes and control programs, which are loaded for the source to use.
    pub others: &'static [&'static str],
    /// The number of entries of each map.
    pub maps: fn(&Limits) -> Vec<(&'static str, u32)>,
    pub globals: fn(&Limits) -> Vec<(&'static str, u32)>,
}

pub struct Plan {
    pub settings: Settings,
    /// In the order to attach them: ends before beginnings, so that no process is left in the map.
    pub tracepoints: Vec<&'static str>,
    pub others: Vec<&'static str>,
    pub maps: Vec<(&'static str, u32)>,
    pub globals: Vec<(&'static str, u32)>,
}

impl Plan {
    pub fn new(
        mode: Mode,
        limits: &Limits,
        types: &Types,
        user_copy_is_safe: bool,
        sources: &[&Programs],
    ) -> Result<Self> {
        // Linux 6.16 gave the tracepoint a second argument, and moved it to before the memory goes.
        let exit_has_memory = types.tracepoint_arguments("sched_process_exit") > Some(1);
        let namespace =
            fs::metadata("/proc/self/ns/pid").map_or(INITIAL_PID_NAMESPACE, |file| file.ino());
        let bits = |wanted: &dyn Fn(&Programs) -> bool| {
            let chosen = sources.iter().filter(|programs| wanted(programs));
            chosen.map(|programs| programs.source.bit()).sum()
        };
        let settings = Settings {
            watch_all: (mode == Mode::Everything).into(),
            pid_namespace: if namespace == INITIAL_PID_NAMESPACE {
                0
            } else {
                namespace as u32
            },
            exit_has_memory: exit_has_memory.into(),
            user_copy_is_safe: user_copy_is_safe.into(),
            tick_ns: crate::model::clock::tick_ns() as u32,
            ring_bytes: limits.ring_bytes,
            thread_share: limits.threads_per_process(),
            sleep_share: limits.futexes.div_ceil(4),
            sources: bits(&|_| true),
            sources_of_selected: bits(&|programs| programs.reach == Reach::Selected),
            has_understood: bits(&|programs| programs.reach == Reach::Understood),
            offsets: types.offsets()?,
            calls: calls::calls(),
        };
        let has_resumed = types.tracepoint_arguments(RESUMED).is_some();
        let tracepoints = [
            ("sched_process_exit", true),
            ("signal_deliver", !exit_has_memory),
            (
                "sched_prepare_exec",
                types.tracepoint_arguments("sched_prepare_exec").is_some(),
            ),
            ("sched_process_exec", true),
            ("sched_switch", true),
            (RESUMED, has_resumed),
            ("hrtimer_expire_entry", user_copy_is_safe),
            ("sched_process_fork", true),
            (
                "cgroup_attach_task",
                mode == Mode::Selected
                    && types.tracepoint_arguments("cgroup_attach_task").is_some(),
            ),
        ];
        let mut plan = Self {
            settings,
            tracepoints: (tracepoints.into_iter())
                .filter_map(|(name, wanted)| wanted.then_some(name))
                .collect(),
            others: [CONTROL, SURVEY]
                .into_iter()
                .chain((!has_resumed && has_kprobes()).then_some(FINISH_SWITCH))
                .collect(),
            maps: vec![
                ("PROCESSES", limits.processes),
                ("THREADS", limits.threads),
                ("EVENTS", limits.ring_bytes),
                ("SLEEPS", limits.futexes),
                ("SHARED_QUEUES", lru_entries(2048)),
            ],
            globals: Vec::new(),
        };
        for programs in sources {
            for tracepoint in programs.tracepoints {
                if !plan.tracepoints.contains(tracepoint) {
                    plan.tracepoints.push(tracepoint);
                }
            }
            plan.others.extend(programs.others);
            plan.maps.extend((programs.maps)(limits));
            plan.globals.extend((programs.globals)(limits));
        }
        Ok(plan)
    }
}

fn has_kprobes() -> bool {
    fs::exists("/sys/bus/event_source/devices/kprobe/type").unwrap_or(false)
}
