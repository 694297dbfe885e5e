//! A source that the kernel refuses, or that the configuration turns off, leaves the others running.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_e2e::{Daemon, Figures, Process, binary, needs_root};
use object::{Object, ObjectSection, ObjectSymbol};
use tempfile::{NamedTempFile, TempDir};

use crate::assert_naps_seen;

/// The start of a relocatable ELF file for BPF.
const BPF_OBJECT: &[u8] = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x01\0\xf7\0";
/// `r0 = r9`. Nothing has written r9 at the start of a function, so the verifier refuses it.
const UNSAFE_INSTRUCTION: [u8; 8] = [0xbf, 0x90, 0, 0, 0, 0, 0, 0];

/// A copy of `lockd` in which the kernel function whose symbol ends in `function` is unsafe.
fn lockd_with_unsafe(function: &str, folder: &TempDir) -> PathBuf {
    let mut bytes = fs::read(binary("lockd")).unwrap();
    let start = memchr::memmem::find(&bytes, BPF_OBJECT).unwrap();
    let object = object::File::parse(&bytes[start..]).unwrap();
    let mut symbols = object.symbols();
    let symbol = symbols.find(|symbol| symbol.name().unwrap().ends_with(function));
    let symbol = symbol.unwrap_or_else(|| panic!("the object has no {function}"));
    let section = object.section_by_index(symbol.section_index().unwrap());
    let at = start + (section.unwrap().file_range().unwrap().0 + symbol.address()) as usize;
    bytes[at..at + 8].copy_from_slice(&UNSAFE_INSTRUCTION);
    let [draft, copy] = ["draft", "lockd"].map(|name| folder.path().join(name));
    fs::write(&draft, bytes).unwrap();
    // A fork by another test may have inherited the draft while it was open, and keeps it busy.
    let installed = Command::new("install").args([&draft, &copy]).status();
    assert!(installed.unwrap().success());
    copy
}

/// Whether `lockd doctor` passes, and what it says.
fn doctor(lockd: &Path) -> (bool, String) {
    let output = Command::new(lockd).arg("doctor").output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    (output.status.success(), said)
}

/// A daemon, and the obedient subject that it watches.
fn watch(lockd: &Path, flags: &[&str]) -> (Daemon, Process) {
    let mut subject = Process::start(Command::new(binary("subject")).arg("obedient"));
    subject.ask("nap 0");
    let pid = subject.pid().to_string();
    let daemon = Daemon::from_file(lockd, &[&["--pid", &pid], flags].concat());
    (daemon, subject)
}

/// Both what only the instrumented source sees, and what only the futex source does.
fn assert_only_sees(source: &str, daemon: &Daemon, subject: &mut Process) {
    subject.ask("nap 3");
    // A thread sleeps on a lock, and is then let through.
    subject.ask("block");
    subject.ask("");
    let (report, is_futex) = (daemon.report(), |lock: &Figures| {
        lock.0["acquisitions"].is_null()
    });
    let locks = report.locks();
    if source == "instrumented" {
        assert_naps_seen(&report.lock("napping"), 3);
        assert!(!locks.iter().any(is_futex), "{locks:?}");
    } else {
        assert!(locks.iter().all(is_futex), "{locks:?}");
        let slept = locks.iter().any(|lock| lock.count("contentions") > 0);
        assert!(slept, "{locks:?}");
    }
}

#[test]
fn a_refused_program_turns_off_its_source_alone() {
    needs_root!();
    // A program of each source's own, and a function of its that the shared switch program calls.
    for (function, refused, left) in [
        ("sched_waking", "futex", "instrumented"),
        ("5futex5sleep5begin", "futex", "instrumented"),
        ("wait_site", "instrumented", "futex"),
        ("12instrumented6holder10switch_out", "instrumented", "futex"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let lockd = lockd_with_unsafe(function, &folder);

        let (passed, said) = doctor(&lockd);
        let has_row = |verdict: &str, name: &str| {
            (said.lines()).any(|line| line.split_whitespace().take(2).eq([verdict, name]))
        };
        assert!(
            passed && has_row("warn", refused) && has_row("ok", left),
            "{said}"
        );

        let (daemon, mut subject) = watch(&lockd, &[]);
        let log = daemon.log();
        assert!(
            log.contains(&format!("the {refused} source is off")),
            "{log}"
        );
        let metrics = daemon.get("/metrics");
        for (source, up) in [(refused, 0), (left, 1)] {
            let sample = format!("lockd_source_up{{source=\"{source}\"}} {up}\n");
            assert!(metrics.contains(&sample), "{metrics}");
        }
        let gaps = daemon.report().0["health"]["gaps"].to_string();
        assert!(
            gaps.contains(&format!("The {refused} source is off")),
            "{gaps}"
        );
        assert_only_sees(left, &daemon, &mut subject);
    }
}

#[test]
fn a_refused_program_that_all_sources_share_is_an_error() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let (passed, said) = doctor(&lockd_with_unsafe("sched_process_fork", &folder));
    let failure = said.lines().find(|line| line.starts_with("FAIL"));
    assert!(
        !passed && failure.is_some_and(|line| line.contains("sched_process_fork")),
        "{said}"
    );
}

#[test]
fn each_source_has_a_switch() {
    needs_root!();
    for (off, left) in [("futex", "instrumented"), ("instrumented", "futex")] {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, format!("sources.{off} = false")).unwrap();
        let flags = ["--config", file.path().to_str().unwrap()];
        let (daemon, mut subject) = watch(&binary("lockd"), &flags);
        let health = daemon.report().health().0;
        assert_eq!(health["sources"][off], "off");
        assert_eq!(health["sources"][left], "on");
        assert!(health["gaps"].to_string().contains(off), "{health}");
        assert_only_sees(left, &daemon, &mut subject);
    }
}
