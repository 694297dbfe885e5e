//! What the lab says when it cannot run.

use std::os::unix::process::CommandExt;
use std::process::Command;

const LAB: &str = env!("CARGO_BIN_EXE_lockd-lab");

#[test]
fn bad_flags_say_what_to_write() {
    for (words, advice) in [
        ("run", "--lock"),
        ("run --lock msc", "possible values: tas, ttas"),
        ("run --lock tas --hold 5", "such as 200ns"),
        ("run --lock tas --threads 0", "from 1 to 1024"),
        ("run --lock tas --duration 0s", "above zero"),
        (
            "run --lock tas --duration 9999999999years",
            "a year or less",
        ),
        ("run --lock tas --read-share 90", "from 0 to 1"),
        (
            "run --lock tas,mutex --duration 1h --policy yield",
            "drop --policy",
        ),
        ("run --lock anderson --timeout 1ms", "drop --timeout"),
        ("run --lock dekker --threads 3", "use --threads 2"),
        ("list --list fine", "per-node"),
        ("sweep --rounds 0", "from 1 to 1000"),
        (
            "sweep --lock tas,dekker --threads 2,4 --duration 1h",
            "use --threads 2",
        ),
        ("sweep --duration 1h --out /dev/null/sweep", "another --out"),
        ("primitives --threads 1024", "do not contend"),
    ] {
        let output = Command::new(LAB).args(words.split(' ')).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && output.stdout.is_empty(),
            "{words}"
        );
        assert!(complaint.contains(advice), "{words}: {complaint}");
    }
}

#[test]
fn the_priority_lock_names_the_missing_privilege_before_anything_runs() {
    const CAP_SYS_NICE: libc::c_ulong = 23;
    let mut command = Command::new(LAB);
    command.args(["run", "--lock", "tas,priority", "--duration", "1m"]);
    // SAFETY: both calls are async-signal-safe. The first fails only for a user who is not root,
    // and who has no capability to drop.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_NICE);
            libc::setrlimit(
                libc::RLIMIT_RTPRIO,
                &libc::rlimit {
                    rlim_cur: 0,
                    rlim_max: 0,
                },
            );
            Ok(())
        })
    };
    let output = command.output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(complaint.contains("CAP_SYS_NICE"), "{complaint}");
    assert_eq!(complaint.lines().count(), 1, "{complaint}");
}
