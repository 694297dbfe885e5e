//! A kernel may skip the programs that follow processes. No kernel does so on demand, so these tests
//! put the daemon's map of processes into the state that each skipped run would leave.

use std::fs;
use std::process::Command;

use aya::maps::{HashMap, Map, MapData, MapInfo};
use lockd_common::process::Process as Entry;
use lockd_e2e::{Daemon, Namespace, Process, binary, eventually, needs_root};

use crate::assert_naps_seen;
use crate::config::{Configured, inner_pid};

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain(Entry);

// SAFETY: it is made of integers.
unsafe impl aya::Pod for Plain {}

fn processes_of(daemon: &Daemon) -> HashMap<MapData, u32, Plain> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", daemon.process.pid())).unwrap();
    let map_id = |info: String| {
        info.lines()
            .find_map(|line| line.strip_prefix("map_id:")?.trim().parse().ok())
    };
    let id = (descriptors.flatten())
        .filter_map(|entry| map_id(fs::read_to_string(entry.path()).ok()?))
        .find(|&id| MapInfo::from_id(id).unwrap().name() == b"PROCESSES");
    Map::HashMap(MapData::from_id(id.unwrap()).unwrap())
        .try_into()
        .unwrap()
}

fn watched(daemon: &Daemon) -> u64 {
    daemon.report().health().count("processes_watched")
}

fn noticed_late(daemon: &Daemon) -> u64 {
    daemon
        .report()
        .health()
        .count("dropped_events/noticed_late")
}

/// A daemon that watches a shell, which does as its stdin says.
fn shell(namespace: &Namespace) -> (Process, Configured, String) {
    let mut shell = namespace.start(&mut Command::new("bash"));
    shell.ask("echo 0");
    let settings = format!("targets.pids = [{}]", inner_pid(&shell));
    (shell, Configured::start(namespace, &settings), settings)
}

/// Keeps the kernel programs from knowing of a process during `act`, and then puts it back.
fn unseen(daemon: &Daemon, pid: u32, act: impl FnOnce()) {
    let mut processes = processes_of(daemon);
    let entry = processes.get(&pid, 0).unwrap();
    daemon.process.signal(rustix::process::Signal::STOP);
    processes.remove(&pid).unwrap();
    act();
    processes.insert(pid, entry, 0).unwrap();
    daemon.process.signal(rustix::process::Signal::CONT);
}

#[test]
fn a_missed_exit_leaves_nothing_behind() {
    needs_root!();
    let namespace = Namespace::new();
    let (mut shell, Configured { daemon, .. }, _) = shell(&namespace);
    assert_eq!(watched(&daemon), 1);
    unseen(&daemon, inner_pid(&shell), || {
        assert!(shell.finish().success())
    });
    eventually("it is let go", || (watched(&daemon) == 0).then_some(()));
}

#[test]
fn a_missed_fork_and_a_missed_exec_are_found_and_counted() {
    needs_root!();
    for (start, processes) in [("", 2), ("exec", 1)] {
        let namespace = Namespace::new();
        let (mut shell, configured, settings) = shell(&namespace);
        let daemon = &configured.daemon;
        unseen(daemon, inner_pid(&shell), || {
            shell.tell(&format!("{start} {} obedient", binary("subject").display()));
            shell.ask("nap 1");
        });
        assert!(daemon.report().find("napping").is_none());
        configured.reload(&settings);
        shell.ask("nap 5");
        assert_naps_seen(&daemon.report().lock("napping"), 5);
        assert_eq!((watched(daemon), noticed_late(daemon)), (processes, 1));
    }
}
