//! `lockd top`.

use std::process::Command;

use lockd_e2e::{binary, needs_root};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::example;
use super::mock::Mock;
use super::tmux::Tmux;
use super::watched;

fn top(url: &str) -> Tmux {
    Tmux::start(&format!("\"$LOCKD\" top --url {url}"))
}

#[test]
fn top_follows_a_live_daemon() {
    needs_root!(mostly_asleep);
    let (daemon, mut subject) = watched();
    let tmux = top(&daemon.url);
    tmux.shows(&["> subject gate mutex 0/s 0/s"]);
    tmux.press(&["t"]);
    subject.ask("nap 13");
    tmux.shows(&["subject napping mutex 13 0"]);
}

#[test]
fn top_gives_rates_sorts_selects_and_outlasts_the_daemon() {
    needs_root!(mostly_asleep);
    let mock = Mock::serving(example::snapshot());
    mock.answers().advance = Some(|snapshot: &mut Value| {
        let uptime = snapshot["uptime_seconds"].as_f64().unwrap() + 2.0;
        snapshot["uptime_seconds"] = uptime.into();
        snapshot["locks"][0]["acquisitions"] = (uptime as u64 * 100).into();
    });
    let tmux = top(&mock.url);
    tmux.shows(&[
        "> shop orders ticket 100/s",
        "pool unclassified - 0/s",
        "that found no room: 3.",
    ]);
    tmux.shows(&[
        "Cure: Run fewer threads.",
        "reprice shop.rs:7",
        r"\u{1b}[2J",
    ]);
    assert!(tmux.has_colour());

    tmux.press(&["t", "Left", "Left"]);
    tmux.shows(&["Totals, by acquired, most first", "> </scr", "holds left"]);
    tmux.press(&["Down"]);
    tmux.shows(&["> shop orders", "orders (ticket) in shop"]);

    let snapshot = mock.answers().snapshot.take();
    tmux.shows(&["No answer from the daemon", "> shop orders"]);
    mock.answers().snapshot = snapshot;
    tmux.shows(&["Totals, by acquired"]);

    mock.answers().snapshot = Some(example::of_many_services(200));
    mock.answers().advance = None;
    tmux.shows(&["unit-199 lock-998"]);
    tmux.press(&["s", "Down"]);
    tmux.shows(&["Totals of each service", "> unit-198 lock-994 ticket 5000"]);
    tmux.press(&["s"]);
    tmux.shows(&["Totals in unit-198", "unit-198 lock-990 ticket 1000"]);
}

#[test]
fn top_restores_the_terminal_however_it_ends() {
    needs_root!(mostly_asleep);
    let mock = Mock::serving(example::snapshot());
    let script = format!(
        "before=$(stty -g); sh -c 'echo \"pid $$.\"; exec \"$LOCKD\" top --url {}'; \
         echo \"exit $?.\"; test \"$before\" = \"$(stty -g)\"",
        mock.url
    );
    let by_key = ["q", "C-c"].map(|key| (Ok(key), 0));
    let by_signal = [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT];
    let by_signal = by_signal.map(|signal| (Err(signal), 128 + signal.as_raw()));
    for (ending, status) in by_key.into_iter().chain(by_signal) {
        let tmux = Tmux::start(&script);
        tmux.shows(&["q quit"]);
        let modes = || tmux.ask(&["display", "-p", "#{alternate_on} #{cursor_flag}"]);
        super::shown(&["1 0"], modes);
        match ending {
            Ok(key) => tmux.press(&[key]),
            Err(signal) => {
                let behind = tmux.ask(&["capture-pane", "-p", "-a"]);
                let pid = behind.split([' ', '.']).nth(1).unwrap().parse().unwrap();
                kill_process(Pid::from_raw(pid).unwrap(), signal).unwrap();
            }
        }
        tmux.shows(&[&format!("exit {status}."), "status 0"]);
        assert_eq!(modes(), "0 1\n", "{ending:?}");
    }
}

#[test]
fn top_says_why_it_cannot_start() {
    needs_root!(mostly_asleep);
    let mock = Mock::serving(Value::Null);
    mock.answers().snapshot = None;
    top(&mock.url).shows(&["cannot read lockd at", "status 1"]);

    let mut lockd = Command::new(binary("lockd"));
    let output = lockd.args(["top", "--url", &mock.url]).output().unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(1), &[][..])
    );
    assert!(output.stderr.starts_with(b"lockd: top needs a terminal"));
}
