//! A real etcd and kube-apiserver on loopback, with no node and no controller.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use lockd_e2e::{Process, eventually, target_dir};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::output;

pub struct Cluster {
    server: Option<Process>,
    _etcd: Process,
    folder: TempDir,
    pub port: u16,
    etcd_url: String,
}

fn program(name: &str) -> Command {
    Command::new(target_dir().join("tools/conda/kubernetes/bin").join(name))
}

fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

impl Cluster {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [etcd_url, peers] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let etcd = Process::start(
            program("etcd")
                .current_dir(&folder)
                .args(["--listen-client-urls", &etcd_url])
                .args(["--advertise-client-urls", &etcd_url])
                .args(["--listen-peer-urls", &peers])
                .args(["--initial-advertise-peer-urls", &peers])
                .arg(format!("--initial-cluster=default={peers}"))
                .stderr(File::create(folder.path().join("etcd.log")).unwrap()),
        );
        let mut openssl = Command::new("openssl");
        output(
            openssl
                .current_dir(&folder)
                .args(["genrsa", "-out", "accounts.key"]),
        );
        fs::write(
            folder.path().join("tokens"),
            "secret,admin,1,system:masters",
        )
        .unwrap();
        let mut cluster = Self {
            server: None,
            _etcd: etcd,
            folder,
            port: free_port(),
            etcd_url,
        };
        let config = json!({
            "clusters": [{"name": "it", "cluster": {
                "server": format!("https://127.0.0.1:{}", cluster.port),
                "certificate-authority": cluster.authority(),
            }}],
            "users": [{"name": "it", "user": {"token": "secret"}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
            "current-context": "it",
        });
        fs::write(cluster.folder.path().join("config"), config.to_string()).unwrap();
        cluster.start_server();
        cluster
    }

    pub fn authority(&self) -> PathBuf {
        self.folder.path().join("apiserver.crt")
    }

    pub fn start_server(&mut self) {
        let flags = [
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--cert-dir=.",
            "--token-auth-file=tokens",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://127.0.0.1",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--service-cluster-ip-range=10.0.0.0/24",
            // No controller makes the accounts that it looks for.
            "--disable-admission-plugins=ServiceAccount",
        ];
        self.server = Some(Process::start(
            program("kube-apiserver")
                .current_dir(&self.folder)
                .args(flags)
                .arg(format!("--secure-port={}", self.port))
                .arg(format!("--etcd-servers={}", self.etcd_url))
                .stderr(File::create(self.folder.path().join("server.log")).unwrap()),
        ));
        eventually("the API server is ready", || {
            let ready = self
                .client("kubectl")
                .args(["get", "--raw=/readyz"])
                .output();
            ready.unwrap().status.success().then_some(())
        });
    }

    pub fn stop_server(&mut self) {
        self.server = None;
    }

    /// `kubectl` or `helm`, for this cluster alone.
    pub fn client(&self, name: &str) -> Command {
        let mut command = program(name);
        command.env_clear().env("HOME", self.folder.path());
        command.env("KUBECONFIG", self.folder.path().join("config"));
        command
    }

    pub fn kubectl(&self, words: &str) -> String {
        output(self.client("kubectl").args(words.split(' ')))
    }

    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get --output=json {what}"))).unwrap()
    }

    pub fn create(&self, object: Value) {
        let file = self.folder.path().join("object.json");
        fs::write(&file, object.to_string()).unwrap();
        self.kubectl(&format!("create --filename={}", file.display()));
    }

    /// A kind of the Prometheus Operator's, which takes any content.
    pub fn define(&self, kind: &str) {
        let plural = kind.to_lowercase() + "s";
        let name = format!("{plural}.monitoring.coreos.com");
        let schema = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
        self.create(json!({
            "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
            "metadata": {"name": name},
            "spec": {
                "group": "monitoring.coreos.com", "scope": "Namespaced",
                "names": {"kind": kind, "plural": plural},
                "versions": [{"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}}],
            },
        }));
        self.kubectl(&format!("wait --for=condition=Established crd/{name}"));
    }

    /// What a Deployment's controllers and a kubelet would write, for a container that runs.
    pub fn add_pod(&self, deployment: &str, node: &str, id: &str) {
        let (set, name) = (
            format!("{deployment}-5d9c"),
            format!("{deployment}-5d9c-x7k2p"),
        );
        self.create(json!({
            "apiVersion": "v1", "kind": "Pod",
            "metadata": {
                "name": name, "namespace": "shop", "labels": {"pod-template-hash": "5d9c"},
                "ownerReferences": [{"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": set, "uid": "1", "controller": true}],
            },
            "spec": {"nodeName": node, "containers": [{"name": "app", "image": "app"}]},
        }));
        let container = json!({"name": "app", "containerID": format!("containerd://{id}")});
        let status = json!({"status": {"containerStatuses": [container]}});
        self.kubectl(&format!(
            "patch --namespace=shop pod/{name} --subresource=status --type=merge --patch={status}"
        ));
    }
}
