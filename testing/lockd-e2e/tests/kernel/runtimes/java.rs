use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use lockd_e2e::{assert_seconds_near, needs_root, target_dir};

use super::{Expected, Workload, in_matrix, source, versions};

static CLASSES: LazyLock<PathBuf> = LazyLock::new(|| {
    let classes = target_dir().join("tools/java-classes");
    let mut javac = Command::new("/usr/bin/javac");
    assert!(
        javac
            .arg("-d")
            .arg(&classes)
            .args(["Locks.java", "pools/Pools.java"].map(source))
            .status()
            .unwrap()
            .success()
    );
    classes
});

pub fn jvms(options: &[&str]) -> Vec<Workload> {
    jvms_of("Locks", options)
}

pub fn jvms_of(class: &str, options: &[&str]) -> Vec<Workload> {
    let rest = ["-XX:-UsePerfData", "-cp", CLASSES.to_str().unwrap(), class];
    let arguments = Vec::from_iter(options.iter().chain(&rest).map(|&argument| argument.into()));
    let workload = |program| Workload {
        program,
        arguments: arguments.clone(),
    };
    versions("LOCKD_E2E_JAVA", "/usr/bin/java")
        .into_iter()
        .map(workload)
        .collect()
}

#[test]
fn a_rare_slow_holder_of_each_lock_gets_the_blame_and_flight_recorder_agrees() {
    needs_root!();
    let lenient = "-XX:+IgnoreUnrecognizedVMOptions";
    let mut cases = vec![
        (vec!["-XX:+UseG1GC"], "sleeps"),
        (vec!["-XX:+UseZGC"], "burns"),
    ];
    if in_matrix() {
        cases.extend([
            (
                vec![
                    "-XX:+UseParallelGC",
                    "-XX:-TieredCompilation",
                    "-XX:CompileThreshold=100",
                ],
                "burns",
            ),
            (
                vec!["-XX:+UseSerialGC", "-Xint", "-XX:-UseCompressedOops"],
                "burns",
            ),
            (
                vec![
                    lenient,
                    "-XX:+UseZGC",
                    "-XX:+ZGenerational",
                    "-XX:+UseCompactObjectHeaders",
                ],
                "sleeps",
            ),
        ]);
    }
    for (options, how) in cases {
        for workload in jvms(&options) {
            let is_recorded = options.contains(&"-XX:+UseG1GC");
            let run = workload.run(&["all", if is_recorded { "jfr" } else { "alone" }, how]);
            for (lock, name) in [
                ("monitor", "Locks$Table"),
                ("lock", "ReentrantLock in Locks"),
                ("rwlock", "ReentrantReadWriteLock in Locks"),
            ] {
                let (kind, waited) = (&format!("java_{lock}"), run.truth().seconds(lock));
                let slow = ("Locks.rareSlow", "Locks.java");
                let (found, _) = Expected {
                    kind,
                    name,
                    slow,
                    sleeps: how == "sleeps",
                    waited,
                    percent: 5.0,
                }
                .assert_in(&run);
                if is_recorded {
                    let recorded = run.truth().seconds(&format!("jfr_{lock}"));
                    assert_seconds_near("Flight Recorder", found, (recorded, recorded), 5.0);
                }
            }
        }
    }
}

#[test]
fn pools_conditions_and_the_collectors_threads_are_clear() {
    needs_root!();
    let collectors = [
        "-XX:+UseG1GC",
        "-XX:+UseParallelGC",
        "-XX:+UseSerialGC",
        "-XX:+UseZGC",
    ];
    for collector in collectors.iter().take(if in_matrix() { 4 } else { 1 }) {
        jvms(&[collector]).iter().for_each(Workload::assert_healthy);
    }
}

#[test]
#[ignore = "it needs Java 21; run `cargo xtask matrix`"]
fn virtual_threads_are_said_to_be_unseen() {
    needs_root!();
    for workload in jvms(&[]) {
        let run = workload.run(&["virtual"]);
        assert!(
            run.report.0["blind_spots"]
                .to_string()
                .contains("virtual threads"),
            "{}",
            run.stderr
        );
    }
}
