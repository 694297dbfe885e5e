//! Headless Chromium, driven over WebDriver.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use lockd_e2e::eventually;
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Browser {
    driver: Child,
    /// The address that commands are below.
    base: String,
    _home: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let log = home.path().join("log");
        let driver = Command::new("chromedriver")
            .arg("--port=0")
            .envs(["HOME", "TMPDIR"].map(|name| (name, home.path())))
            .stdout(fs::File::create(&log).unwrap())
            .process_group(0)
            .spawn()
            .expect("chromedriver is missing; `cargo xtask test` installs it");
        let mut browser = Self {
            driver,
            base: String::new(),
            _home: home,
        };
        browser.base = eventually("chromedriver listens", || {
            let log = fs::read_to_string(&log).unwrap();
            let (_, rest) = log.split_once("successfully on port ")?;
            Some(format!(
                "http://127.0.0.1:{}/session",
                rest.split_once('.')?.0
            ))
        });
        let mut flags = vec![
            "--headless",
            "--window-size=1400,1400",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(geteuid().is_root().then_some("--no-sandbox"));
        let wanted =
            json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.base += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser.visit(url);
        browser
    }

    #[track_caller]
    fn post(&self, command: &str, body: Value) -> Value {
        let request = ureq::post(format!("{}{command}", self.base)).config();
        let request = request.proxy(None).http_status_as_error(false).build();
        let mut response = request.send(body.to_string()).unwrap();
        let text = response.body_mut().read_to_string().unwrap();
        assert!(response.status().is_success(), "{command} {body}: {text}");
        serde_json::from_str::<Value>(&text).unwrap()["value"].take()
    }

    pub fn visit(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// The value of `expression`, where `found` is an array of what `selector` matches.
    #[track_caller]
    pub fn evaluate(&self, selector: &str, expression: &str) -> Value {
        let script = format!(
            "const found = [...document.querySelectorAll(arguments[0])]; return {expression}"
        );
        self.post(
            "/execute/sync",
            json!({"script": script, "args": [selector]}),
        )
    }

    /// Waits until the visible text of what `selector` matches has all of `parts`.
    #[track_caller]
    pub fn shows(&self, selector: &str, parts: &[&str]) -> String {
        let text = "found.filter(e => e.checkVisibility()).map(e => e.innerText ?? e.textContent).join('\\n')";
        super::shown(parts, || {
            self.evaluate(selector, text).as_str().unwrap().into()
        })
    }

    /// Clicks the first match that contains `text`, in one step, so that no refresh comes between.
    #[track_caller]
    pub fn click(&self, selector: &str, text: &str) {
        let text = json!(text);
        self.evaluate(
            selector,
            &format!("found.find(e => e.textContent.includes({text})).click()"),
        );
    }

    /// Types `text` and Enter into a field.
    pub fn submit(&self, selector: &str, text: &str) {
        let field = self.evaluate(selector, "found[0]");
        let id = field.as_object().unwrap().values().next().unwrap();
        let command = format!("/element/{}/value", id.as_str().unwrap());
        self.post(&command, json!({"text": format!("{text}\u{e007}")}));
    }

    pub fn prefer(&self, colour_scheme: &str) {
        let features =
            json!({"features": [{"name": "prefers-color-scheme", "value": colour_scheme}]});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setEmulatedMedia", "params": features}),
        );
    }

    /// No script failed, no load failed and nothing broke the security policy.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        assert_eq!(self.post("/se/log", json!({"type": "browser"})), json!([]));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
