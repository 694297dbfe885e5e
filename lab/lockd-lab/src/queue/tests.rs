//! The audit against locks that do not exclude.

use std::ops::DerefMut;
use std::time::Duration;

use super::Scenario;
use super::ring::Ring;
use super::workload::{self, Handle, backlog};
use crate::ledger::Fault;

/// The worst lock there is: every thread works on its own copy of the ring.
impl Handle for &mut Ring {
    fn write(&mut self, _: Option<Duration>) -> Option<impl DerefMut<Target = Ring>> {
        Some(&mut **self)
    }
}

#[test]
fn a_scenario_survives_the_command_line() {
    #[derive(clap::Parser)]
    struct Flags {
        #[arg(long)]
        threads: u16,
        #[command(flatten)]
        scenario: Scenario,
    }
    let parse = |words: Vec<String>| {
        let flags: Flags = clap::Parser::parse_from([String::new()].into_iter().chain(words));
        Scenario {
            threads: flags.threads,
            ..flags.scenario
        }
    };
    let words = "--threads=3 --hold=1ns --think=0s --duration=1h --read-share=0.25 --timeout=7us --policy=yield";
    let scenario = parse(words.split(' ').map(String::from).collect());
    assert_eq!(parse(scenario.words()), scenario);
}

#[test]
fn a_lock_that_does_not_exclude_fails_the_audit() {
    let mut scenario = Scenario {
        threads: 2,
        hold: Duration::ZERO,
        think: Duration::ZERO,
        duration: Duration::from_millis(5),
        read_share: 0.0,
        timeout: None,
        policy: None,
    };
    loop {
        let untouched = backlog().0;
        let mut copies = [untouched.clone(), untouched.clone()];
        let run = workload::run(&scenario, &mut copies).unwrap();
        // On a busy machine the second thread may not have had a turn.
        if copies[1].requests() != untouched.requests() {
            assert_eq!(run.audit("none", &copies[0]).err(), Some(Fault::Replaced));
            return;
        }
        scenario.duration *= 2;
        assert!(
            scenario.duration.as_secs() < 20,
            "the second thread never ran"
        );
    }
}
