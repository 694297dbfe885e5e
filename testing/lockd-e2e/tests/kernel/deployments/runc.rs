//! Containers under runc, inside a PID namespace that stands for the node's.

use std::fs::{self, File};
use std::path::Path;
use std::process::{self, Command};

use lockd_e2e::{Namespace, Process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::output;

/// An OCI bundle. Its container shares the test's network.
pub struct Bundle {
    folder: TempDir,
    pub spec: Value,
}

pub struct Container<'a> {
    pub process: Process,
    node: &'a Namespace,
    folder: TempDir,
}

impl Bundle {
    pub fn of(root: &Path, arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        output(Command::new("runc").arg("spec").current_dir(&folder));
        let spec = fs::read(folder.path().join("config.json")).unwrap();
        let mut spec: Value = serde_json::from_slice(&spec).unwrap();
        spec["root"]["path"] = json!(root);
        spec["process"]["terminal"] = json!(false);
        spec["process"]["args"] = json!(arguments);
        let mut bundle = Self { folder, spec };
        bundle.share("network");
        bundle
    }

    pub fn share(&mut self, kind: &str) {
        let namespaces = self.spec["linux"]["namespaces"].as_array_mut().unwrap();
        namespaces.retain(|namespace| namespace["type"] != kind);
    }

    pub fn mount(&mut self, source: &Path, at: &str) {
        let mount =
            json!({"destination": at, "type": "bind", "source": source, "options": ["bind", "ro"]});
        self.spec["mounts"].as_array_mut().unwrap().push(mount);
    }

    /// As Kubernetes names them.
    pub fn keep_only(&mut self, capabilities: &[&str]) {
        let names = Vec::from_iter(capabilities.iter().map(|name| format!("CAP_{name}")));
        self.spec["process"]["capabilities"] =
            json!({"bounding": names, "effective": names, "permitted": names});
    }

    /// Its cgroup is named as containerd's would be.
    pub fn run<'a>(mut self, node: &'a Namespace, id: &str) -> Container<'a> {
        let cgroup = format!("/lockd-test-{}-cri-containerd-{id}.scope", process::id());
        self.spec["linux"]["cgroupsPath"] = json!(cgroup);
        let folder = self.folder;
        fs::write(folder.path().join("config.json"), self.spec.to_string()).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let process = node.start(runc(&folder).args(["run", "it"]).stderr(log));
        Container {
            process,
            node,
            folder,
        }
    }
}

fn runc(folder: &TempDir) -> Command {
    let (mut command, state) = (Command::new("runc"), folder.path().join("state"));
    command.current_dir(folder).arg("--root").arg(state);
    command
}

impl Container<'_> {
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.log());
        }
        // The runc that waits for it then removes its cgroups.
        if self.process.is_running() {
            let mut kill = runc(&self.folder);
            (self.node.start(kill.args(["kill", "it", "KILL"]))).finish();
            self.process.finish();
        }
    }
}
