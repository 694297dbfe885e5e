//! A long-running program that does as its stdin says, and answers each line when it is done.

use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use lockd_sync::Mutex;
use serde_json::{Value, json};

use crate::clocks::{Spent, Steal};
use crate::threads::start_waiter;

/// - `nap N`: an old thread, which never contends, holds `napping` for 10 ms, N times.
/// - `block`: a new thread falls asleep waiting for `gate`. The next line lets it through.
pub fn obey() -> Value {
    let (napping, gate) = (&Mutex::named("napping", 0), Mutex::named("gate", ()));
    let ((orders, inbox), (reports, results)) = (mpsc::channel::<u64>(), mpsc::channel());
    let mut lines = io::stdin().lines().map(Result::unwrap);
    thread::scope(|scope| {
        scope.spawn(move || {
            for times in inbox {
                let nap = |_| {
                    let mut naps = napping.lock();
                    *naps += 1;
                    Spent::on(|| thread::sleep(Duration::from_millis(10)))
                };
                let steal = Steal::start();
                reports
                    .send((0..times).map(nap).sum::<Spent>().json(&steal))
                    .unwrap();
            }
        });
        while let Some(line) = lines.next() {
            if let Some(times) = line.strip_prefix("nap ") {
                orders.send(times.parse().unwrap()).unwrap();
                println!("{}", results.recv().unwrap());
            } else {
                assert_eq!(line, "block");
                thread::scope(|scope| {
                    let _guard = gate.lock();
                    start_waiter(scope, || drop(gate.lock()));
                    println!("{{}}");
                    lines.next();
                });
                println!("{{}}");
            }
        }
        drop(orders);
    });
    json!({"naps": *napping.lock()})
}
