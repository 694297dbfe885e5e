//! `lockd report`, from a daemon that cleans no names.

use lockd_e2e::needs_root;
use serde_json::Value;

use super::example::{self, HOSTILE, SHOWN};
use super::mock::Mock;
use super::report;
use super::tmux::Tmux;

#[test]
fn every_form_of_the_report_keeps_names_plain() {
    needs_root!(mostly_asleep);
    let mock = Mock::serving(example::snapshot());
    let [text, json, folded] = [&[][..], &["--json"], &["--folded"]].map(|flags| {
        let printed = report(&mock.url, flags);
        example::assert_inert(&printed);
        printed
    });
    assert!(text.contains(&format!("- {SHOWN} ran instead.")), "{text}");
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["locks"][1]["lock"], HOSTILE);
    let name = SHOWN.replace(';', ",");
    assert_eq!(
        folded,
        format!(
            "{name};{name} ({name});[not sampled] 1000000000\n\
             shop;orders (ticket);main;{name} 1000000000\n\
             shop;orders (ticket);main;reprice 3000000000\n"
        )
    );
    let waiters = report(&mock.url, &["--folded", "--waiters"]);
    assert!(
        waiters.ends_with(";main;checkout 4000000000\n"),
        "{waiters}"
    );
}

#[test]
fn a_terminal_gets_colour_unless_no_color_is_set() {
    needs_root!(mostly_asleep);
    let mock = Mock::serving(example::snapshot());
    for (setting, command, colour) in [
        ("", "report", true),
        ("1", "report", false),
        ("1", "top", false),
    ] {
        let script = format!("NO_COLOR={setting} \"$LOCKD\" {command} --url {}", mock.url);
        let tmux = Tmux::start(&script);
        tmux.shows(&["lockd: 1 finding", "shop orders"]);
        assert_eq!(tmux.has_colour(), colour, "{script}");
    }
}
