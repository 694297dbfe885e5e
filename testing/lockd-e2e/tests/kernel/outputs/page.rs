//! The page, served and saved.

use std::fs;

use lockd_e2e::{Daemon, binary, needs_root, run};
use serde_json::json;

use super::browser::Browser;
use super::example::{self, SHOWN};
use super::mock::Mock;
use super::{report, watched};

#[test]
fn the_page_follows_a_live_daemon_and_says_when_it_is_gone() {
    needs_root!();
    let (daemon, mut subject) = watched();
    let browser = Browser::open(&format!("{}/debug/flamegraph.svg", daemon.url));
    browser.shows("#frames", &["gate (mutex)"]);
    assert_eq!(
        browser.evaluate("svg", "typeof frames.hasChildNodes"),
        "function",
        "its script ran"
    );
    browser.assert_no_errors();

    browser.visit(&daemon.url);
    browser.shows("#flame", &["Holders of gate", "all: "]);
    browser.shows("#histogram", &["Waits: mean"]);
    subject.ask("nap 13");
    browser.shows("#locks", &["napping", "\t13\t"]);
    browser.assert_no_errors();

    drop(daemon);
    browser.shows("#status", &["No answer from the daemon"]);
    browser.shows("#locks", &["napping"]);
}

#[test]
fn the_page_asks_for_a_token_below_a_prefix_and_keeps_choices_across_a_refresh() {
    needs_root!();
    let mock = Mock::serving(example::snapshot());
    mock.answers().page = Daemon::selecting(&["--exe", "/no/such/program"]).get("/");
    mock.answers().token = Some("sesame");
    let browser = Browser::open(&mock.url);
    browser.shows("#login", &["needs its token"]);
    browser.submit("#token", "barley");
    browser.shows("#login", &["refused"]);
    browser.submit("#token", "sesame");
    browser.shows("#findings", &["The holder is preempted"]);

    browser.click("#flame button", "Waiters");
    mock.answers().snapshot.as_mut().unwrap()["findings"] = json!([]);
    browser.shows("#findings", &["Nothing to fix"]);
    browser.shows("#flame", &["checkout"]);

    mock.answers().snapshot = Some(example::of_many_services(200));
    browser.shows(
        "#services",
        &["unit-199", "lock-999\tno finding", "the other 195"],
    );
    browser.click("#services button", "unit-197");
    let locks = browser.shows("#locks", &["lock-989", "lock-985"]);
    assert!(!locks.contains("lock-999"), "{locks}");
    browser.click("#services button", "Show all services");
    browser.shows("#locks", &["lock-999"]);
}

#[test]
fn a_saved_page_draws_everything_to_scale_and_names_stay_text() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("report.html");
    let html = report(&Mock::serving(example::snapshot()).url, &["--html"]);
    example::assert_inert(&html);
    fs::write(&path, html).unwrap();
    let browser = Browser::open(&format!("file://{}", path.display()));

    browser.shows(
        "#summary",
        &["5.00 s", "Messages from the kernel that found no room: 3."],
    );
    browser.shows("#findings", &["3.00 s lost", SHOWN, "Run fewer threads."]);
    browser.shows(
        "#deadlocks",
        &[SHOWN, "holds left", "transfer", "for at least 6.00 s"],
    );
    browser.shows("#stalls", &["pricer (11) was preempted for 8.00 ms", SHOWN]);
    browser.shows("#locks", &[SHOWN, "shop\t–\t–\t–\t7\t–\t–"]);
    browser.shows("#histogram", &["Waits: mean 100 ms, 99% within 100 ms"]);
    example::assert_inert(&browser.shows("#flame", &[SHOWN]));
    assert_eq!(browser.evaluate("img", "found.length"), 0);

    let spans = "found.map(e => [e.offsetLeft, e.offsetWidth].map(x => Math.round(4 * x / e.parentNode.offsetWidth)))";
    let quarters = |selector| browser.evaluate(selector, spans);
    assert_eq!(
        quarters(".bar"),
        json!([[0, 4], [0, 4], [0, 1], [2, 1], [1, 1]])
    );
    assert_eq!(quarters(".frame"), json!([[0, 4], [0, 4], [0, 1], [1, 3]]));
    browser.click(".frame", "reprice");
    assert_eq!(quarters(".frame"), json!([[0, 4], [0, 4], [0, 4]]));
    browser.click("#locks button", "pool");
    browser.shows("main", &["No stacks were taken.", "cannot see them"]);

    let backgrounds = ["light", "dark"].map(|scheme| {
        browser.prefer(scheme);
        browser.evaluate("html", "getComputedStyle(found[0]).backgroundColor")
    });
    assert_ne!(backgrounds[0], backgrounds[1]);
    browser.assert_no_errors();

    let markup = "{ ran: (() => { try { return !!(found[0].innerHTML = '<b>') } catch { return false } })() }";
    assert_eq!(
        browser.evaluate("h1", markup)["ran"],
        false,
        "the policy holds in a file"
    );

    let flags = ["--html", path.to_str().unwrap()];
    run(&flags, binary("subject"), &["count", "4321"]);
    browser.visit(&format!("file://{}", path.display()));
    browser.shows("body", &["Saved report", "Nothing to fix", "\t4321\t"]);
}
