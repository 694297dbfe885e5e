//! A terminal: one shell script in a tmux server of its own.

use std::process::Command;

use lockd_e2e::binary;
use tempfile::TempDir;

use super::{output, shown};

pub struct Tmux(TempDir);

impl Tmux {
    /// The script finds the binary in `$LOCKD`. Its last screen stays.
    pub fn start(script: &str) -> Self {
        let tmux = Self(tempfile::tempdir().unwrap());
        let script = format!("{script}; echo \"status $?\"; exec cat");
        let mut command = tmux.command();
        command.env("LOCKD", binary("lockd")).env_remove("NO_COLOR");
        output(command.args([
            "new-session",
            "-d",
            "-x",
            "130",
            "-y",
            "40",
            "sh",
            "-c",
            &script,
        ]));
        tmux
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]);
        command.arg(self.0.path().join("socket"));
        command
    }

    pub fn ask(&self, arguments: &[&str]) -> String {
        output(self.command().args(arguments))
    }

    pub fn press(&self, keys: &[&str]) {
        self.ask(&[&["send-keys"], keys].concat());
    }

    /// Waits until the screen has all of `parts`. A run of spaces counts as one.
    #[track_caller]
    pub fn shows(&self, parts: &[&str]) -> String {
        shown(parts, || {
            let screen = self.ask(&["capture-pane", "-p", "-J"]);
            let words = screen.split(' ').filter(|word| !word.is_empty());
            words.collect::<Vec<_>>().join(" ")
        })
    }

    /// Whether any text is cyan, as locks' names are.
    pub fn has_colour(&self) -> bool {
        let screen = self.ask(&["capture-pane", "-p", "-e"]);
        screen.contains("38;5;6m") || screen.contains("36m")
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}
