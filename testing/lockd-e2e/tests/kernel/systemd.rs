//! What the daemon tells a service manager. The test plays the manager.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;
use std::{fs, ptr, thread};

use lockd_e2e::{Process, binary, needs_root};
use rustix::process::Signal;

const WATCHDOG: Duration = Duration::from_millis(200);

/// Stops one thread of a process, for as long as `meanwhile` runs.
fn with_thread_stopped(process: &Process, name: &str, meanwhile: impl FnOnce()) {
    let task = fs::read_dir(format!("/proc/{}/task", process.pid()))
        .unwrap()
        .flatten()
        .find(|task| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|comm| comm.trim() == name)
        });
    let tid: i32 = task.unwrap().file_name().to_str().unwrap().parse().unwrap();
    // SAFETY: none of these requests touches this process's memory.
    let trace = |request| assert_eq!(unsafe { libc::ptrace(request, tid, 0usize, 0usize) }, 0);
    trace(libc::PTRACE_SEIZE);
    trace(libc::PTRACE_INTERRUPT);
    // SAFETY: the status may be null.
    let stopped = unsafe { libc::waitpid(tid, ptr::null_mut(), libc::__WALL) };
    assert_eq!(stopped, tid);
    meanwhile();
    trace(libc::PTRACE_DETACH);
}

#[test]
fn it_reports_its_state_and_feeds_the_watchdog_only_while_the_engine_answers() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let [socket, journal] = ["notify", "journal"].map(|name| folder.path().join(name));
    let manager = UnixDatagram::bind(&socket).unwrap();
    manager
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let expect = |state: &str| loop {
        let mut message = [0; 512];
        let length = manager.recv(&mut message).expect(state);
        if message[..length].starts_with(state.as_bytes()) {
            break;
        }
    };
    let stderr = fs::File::create(&journal).unwrap();
    let stream = stderr.metadata().unwrap();
    let target = Process::start(&mut Command::new("cat"));
    let mut daemon = Process::start(
        Command::new("sh")
            .args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"])
            .arg(binary("lockd"))
            .args(["serve", "--listen=127.0.0.1:0", "--exe=/no/such/file"])
            .arg(format!("--pid={}", target.pid()))
            .env("NOTIFY_SOCKET", &socket)
            .env("WATCHDOG_USEC", WATCHDOG.as_micros().to_string())
            .env(
                "JOURNAL_STREAM",
                format!("{}:{}", stream.dev(), stream.ino()),
            )
            .stderr(stderr),
    );
    expect("READY=1");
    expect("WATCHDOG=1");

    let mut fed = 0;
    with_thread_stopped(&daemon, "lockd-engine", || {
        let drain = || std::iter::from_fn(|| manager.recv(&mut [0; 512]).ok()).count();
        manager.set_nonblocking(true).unwrap();
        drain();
        thread::sleep(3 * WATCHDOG);
        fed = drain();
        manager.set_nonblocking(false).unwrap();
    });
    // One answer may have been on its way.
    assert!(fed <= 1, "fed {fed} times with the engine stopped");
    expect("WATCHDOG=1");

    daemon.signal(Signal::HUP);
    expect("RELOADING=1");
    expect("READY=1");
    daemon.signal(Signal::TERM);
    expect("STOPPING=1");
    assert!(daemon.finish().success());
    let journal = fs::read_to_string(journal).unwrap();
    for start in ["<4>--exe /no/such/file", "<6>serving on http://"] {
        assert!(
            journal.lines().any(|line| line.starts_with(start)),
            "{journal}"
        );
    }
}
