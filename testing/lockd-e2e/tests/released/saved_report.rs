//! `lockd report` reads what a released daemon sends.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::{fs, thread};

use lockd_e2e::binary;
use lockd_e2e::release::{assert_pinned, data};
use serde_json::Value;

use crate::output;

#[test]
fn a_report_that_the_release_saved_is_read_whole() {
    let text = fs::read_to_string(data("report.json")).unwrap();
    let saved: Value = serde_json::from_str(&text).unwrap();
    let (lockd, url) = (binary("lockd"), serve(text));
    let report = |flags: &[&str]| {
        output(
            Command::new(&lockd)
                .args(["report", "--url", &url])
                .args(flags),
        )
    };

    assert_within(
        "",
        &saved,
        &serde_json::from_str(&report(&["--json"])).unwrap(),
    );
    let worst = saved["findings"][0]["service"].as_str().unwrap();
    for shown in [report(&[]), report(&["--html"])] {
        assert!(shown.contains(worst), "{shown}");
    }
    for (name, flags) in [
        ("holders.folded", &["--folded"][..]),
        ("waiters.folded", &["--folded", "--waiters"]),
    ] {
        assert_pinned(name, &report(flags).lines().map(Into::into).collect());
    }
}

/// `read` may have more keys.
fn assert_within(path: &str, saved: &Value, read: &Value) {
    match (saved, read) {
        (Value::Object(saved), Value::Object(read)) => {
            for (key, value) in saved {
                let path = format!("{path}/{key}");
                assert_within(&path, value, read.get(key).expect(&path));
            }
        }
        (Value::Array(saved), Value::Array(read)) if saved.len() == read.len() => {
            for (index, (saved, read)) in saved.iter().zip(read).enumerate() {
                assert_within(&format!("{path}/{index}"), saved, read);
            }
        }
        // Parsing may change a float's last digit.
        (Value::Number(saved), Value::Number(read)) if saved.is_f64() => {
            let error = (saved.as_f64().unwrap() - read.as_f64().unwrap()).abs();
            assert!(error < 1e-12, "{path}: {saved} became {read}");
        }
        _ => assert_eq!(saved, read, "{path}"),
    }
}

/// Serves `report` on loopback, at the release's route alone, and returns the address.
fn serve(report: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let request: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let (status, body) = match request[0].split([' ', '?']).nth(1) {
                Some("/api/v1/locks") => ("200 OK", report.as_str()),
                _ => ("404 Not Found", ""),
            };
            let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream, "HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").unwrap();
        }
    });
    url
}
