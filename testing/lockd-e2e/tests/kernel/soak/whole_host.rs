//! `--all` with its default budgets, among 500 processes that come and go.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use lockd_e2e::{Daemon, Namespace, compile, needs_root};

use super::reading::{Scrape, cpu_seconds, descriptors, memory_mib};

const ROUNDS: usize = 12;
/// Between two scrapes.
const ROUND: Duration = Duration::from_secs(15);

#[test]
#[ignore = "it takes minutes; run `cargo xtask soak`"]
fn a_busy_host_keeps_to_the_budgets_of_cost_and_samples_with_flat_memory() {
    needs_root!();
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let daemon = Daemon::inside(&namespace, &["--all"]);
    let program = compile("comings.c", &[], folder.path());
    let mut comings = namespace.start(Command::new(program).arg("500"));
    thread::sleep(ROUND);
    let mut last = Scrape::of(&daemon);
    let spent = |scrape: &Scrape| scrape.total("lockd_cpu_seconds_total", "");
    let (start, before, mut memory) =
        (Instant::now(), (spent(&last), cpu_seconds(&daemon)), vec![]);
    for _ in 0..ROUNDS {
        thread::sleep(ROUND);
        let scrape = Scrape::of(&daemon);
        scrape.assert_no_counter_fell_since(&last);
        let watched = scrape.sum("lockd_processes_watched", "");
        println!(
            "{}: {watched} watched, {} samples, {:.1} MiB, {} descriptors, dropped {:?}",
            comings.ask(""),
            scrape.samples(),
            memory.push_mut(memory_mib(&daemon)),
            descriptors(&daemon),
            scrape.drops()
        );
        assert!(scrape.samples() <= 5000 && watched >= 450);
        last = scrape;
    }
    let all_cpus = start.elapsed().as_secs_f64() * last.total("lockd_host_cpus", "");
    let share = (spent(&last) - before.0) / all_cpus;
    let of_daemon = (cpu_seconds(&daemon) - before.1) / all_cpus;
    println!("{share:.4} of all CPUs, of which the daemon's clock has {of_daemon:.4}");
    let (middle, end) = (memory[ROUNDS / 2], memory[ROUNDS - 1]);
    assert!(end <= 1.0 + 1.05 * middle, "{memory:?}");
    assert!(share.max(of_daemon) <= 0.01);
}
