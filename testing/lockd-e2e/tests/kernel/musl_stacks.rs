//! Stacks through musl, which has neither unwind tables nor frame pointers.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;

use lockd_e2e::{Daemon, Figures, Process, compile_musl, eventually, needs_root, run};
use serde_json::Value;
use tempfile::TempDir;

const WAITER: &str = "post start";
const HOLDER: &str = "audit main";

/// `call_chain.c`, built in one way.
struct Program {
    path: PathBuf,
    /// From before it was stripped.
    functions: Vec<(Range<u64>, String)>,
    _directory: TempDir,
}

impl Program {
    fn build(flags: &[&str], stripped: bool) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = compile_musl("call_chain.c", flags, directory.path());
        let listed = Command::new("nm").arg("-S").arg(&path).output().unwrap();
        let hex = |digits: &str| u64::from_str_radix(digits, 16).unwrap();
        let listed = String::from_utf8(listed.stdout).unwrap();
        // lockd gives offsets in the file, which is loaded from its first byte on.
        let headers = Command::new("readelf")
            .arg("-lW")
            .arg(&path)
            .output()
            .unwrap();
        let headers = String::from_utf8_lossy(&headers.stdout);
        let mut first_segment = headers
            .split_whitespace()
            .skip_while(|&word| word != "LOAD");
        let base = hex(&first_segment.nth(2).unwrap()[2..]);
        let functions = listed.lines().filter_map(|line| {
            let [start, size, "t" | "T", name] = line.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            let offset = hex(start) - base;
            Some((offset..offset + hex(size), name.to_owned()))
        });
        let functions = functions.collect();
        if stripped {
            assert!(Command::new("strip").arg(&path).status().unwrap().success());
        }
        Self {
            path,
            functions,
            _directory: directory,
        }
    }

    fn name<'a>(&'a self, frame: &'a Value) -> &'a str {
        let function = frame["function"].as_str().unwrap();
        let Some(offset) = function.strip_prefix("call_chain+0x") else {
            return function;
        };
        let offset = u64::from_str_radix(offset, 16).unwrap();
        let mut functions = self.functions.iter();
        let found = functions.find(|(range, _)| range.contains(&offset));
        found.map_or(function, |(_, name)| name)
    }

    /// The own frames of each stack on one side, heaviest first. Each must be whole: after them come
    /// the two frames that start a thread, and no more.
    fn chains(&self, lock: &Figures, side: &str) -> Vec<String> {
        let stacks = lock.0[side].as_array().unwrap().iter();
        let stacks = stacks.map(|stack| stack["frames"].as_array().unwrap());
        let chain = |frames: &Vec<Value>| {
            let outer = frames.iter().rev().take_while(|frame| frame["own"] != true);
            assert_eq!(outer.count(), 2, "{frames:#?}");
            let own = frames.iter().filter(|frame| frame["own"] == true);
            let own: Vec<_> = own.map(|frame| self.name(frame)).collect();
            own.join(" ")
        };
        stacks.map(chain).collect()
    }

    fn assert_stacks(&self) {
        for (mode, held_in) in [("sleeps", HOLDER), ("burns", "burn audit main")] {
            let report = run(&[], &self.path, &[mode]).report;
            let lock = &report.locks()[0];
            // Now and then the two sides swap.
            let waiters = self.chains(lock, "waiter_stacks");
            assert_eq!(waiters[0], WAITER);
            assert!(
                waiters
                    .iter()
                    .all(|chain| [WAITER, HOLDER].contains(&&**chain)),
                "{waiters:?}"
            );
            let holders = self.chains(lock, "holder_stacks");
            assert_eq!(holders[0], held_in, "{holders:?}");
        }
    }
}

#[test]
fn a_dynamic_program_has_whole_stacks() {
    needs_root!();
    Program::build(&[], false).assert_stacks();
}

#[test]
fn a_static_program_has_whole_stacks() {
    needs_root!();
    Program::build(&["-static"], false).assert_stacks();
}

#[test]
fn a_static_stripped_program_has_whole_stacks() {
    needs_root!();
    Program::build(&["-static"], true).assert_stacks();
}

/// The lock is on the heap, so its name is the call that the sleepers' stacks lead to.
#[test]
fn a_wait_that_began_before_the_daemon_is_named_after_its_call() {
    needs_root!();
    let program = Program::build(&["-static"], false);
    let process = Process::start(Command::new(&program.path).arg("stays"));
    let pid = process.pid().to_string();
    eventually("both threads sleep on the lock", || {
        let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
        let calls =
            tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("syscall")).ok());
        let futex = format!("{} ", libc::SYS_futex);
        (calls.filter(|call| call.starts_with(&futex)).count() == 2).then_some(())
    });
    let daemon = Daemon::selecting(&["--pid", &pid]);
    let lock = eventually("the lock is seen", || {
        daemon.report().locks().into_iter().next()
    });
    assert!(lock.text("lock").starts_with("post+0x"), "{lock:?}");
}
