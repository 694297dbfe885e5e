//! The switch with which the benchmarks turn lockd off and on.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use aya::programs::links::LinkType;
use aya::programs::loaded_links;
use lockd_bench::report::Report;
use lockd_bench::switch::Switch;
use lockd_e2e::{Daemon, Process, binary, copy_program, eventually, needs_root};

#[test]
fn off_leaves_no_link_and_no_breakpoint_and_on_brings_them_back() {
    needs_root!(mostly_asleep);
    // A copy, which no other test's daemon probes.
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("subject");
    copy_program(binary("subject"), &program);
    let mut subject = Process::start(Command::new(&program).arg("obedient"));
    subject.ask("nap 1");
    let (pid, unprobed) = (subject.pid(), code(subject.pid()));

    let mut lockd = Command::new(binary("lockd"));
    lockd.args(["serve", "--listen=127.0.0.1:0", &format!("--pid={pid}")]);
    let mut switch = Switch::start(&mut lockd).unwrap();
    let url = (switch.job).until("serves", |printed| Daemon::url_in(&printed.stderr));
    let (url, daemon) = (url.unwrap(), switch.job.pid());
    eventually("a probe is on", || (code(pid) != unprobed).then_some(()));

    // The daemon opens a uprobe before it links it, and may be stopped in between.
    let programs = programs_of(daemon);
    let attached = eventually("every probe is linked", || {
        switch.set(true).unwrap();
        let attached = linked(&programs);
        switch.set(false).unwrap();
        (code(pid) == unprobed).then_some(attached)
    });
    assert!(attached.len() > 5, "{attached:?}");
    eventually("no link is left", || {
        linked(&programs).is_empty().then_some(())
    });
    let status = fs::read_to_string(format!("/proc/{daemon}/status")).unwrap();
    assert!(status.contains("State:\tT"), "{status}");

    switch.set(true).unwrap();
    assert!(linked(&programs).is_superset(&attached) && code(pid) != unprobed);
    // Only the hooks can tell how long a holder sleeps.
    subject.ask("nap 10");
    let request = ureq::get(format!("{url}/api/v1/locks")).config();
    let mut body = request.proxy(None).build().call().unwrap().into_body();
    let report = Report::parse(&body.read_to_string().unwrap()).unwrap();
    let lock = report.counted("napping", "mutex", 10).unwrap();
    assert!(lock.holder_offcpu_seconds > Some(0.05), "{lock:?}");

    // The daemon takes its probes off as the last process of a file ends.
    let before = linked(&programs);
    subject.finish();
    eventually("a link goes with its token", || {
        (linked(&programs).len() < before.len()).then_some(())
    });
}

/// The ids of the kernel programs that a process has open.
pub fn programs_of(pid: u32) -> BTreeSet<u32> {
    let id = |entry: fs::DirEntry| {
        let info = fs::read_to_string(entry.path()).ok()?;
        let id = info.lines().find_map(|line| line.strip_prefix("prog_id:"));
        id?.trim().parse().ok()
    };
    let entries = fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap();
    entries.flatten().filter_map(id).collect()
}

/// Those of them that the kernel has a link for. An iterator's does not count, since that runs only when it is read.
fn linked(programs: &BTreeSet<u32>) -> BTreeSet<u32> {
    let links = loaded_links()
        .flatten()
        .filter(|link| !matches!(link.link_type(), Ok(LinkType::Iter)));
    let linked = links.map(|link| link.program_id());
    linked.filter(|id| programs.contains(id)).collect()
}

/// A process's first executable mapping, which is its program's.
fn code(pid: u32) -> Vec<u8> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let line = maps.lines().find(|line| line.contains(" r-xp ")).unwrap();
    let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
    let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
    let mut bytes = vec![0; (end - start) as usize];
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    memory.read_exact_at(&mut bytes, start).unwrap();
    bytes
}
