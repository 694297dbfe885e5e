//! Prometheus with the shipped configuration and rules, on a free loopback port.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::Command;

use lockd_e2e::{Daemon, Process, eventually, root, tool};
use serde_json::Value;
use tempfile::TempDir;

pub struct Prometheus {
    process: Process,
    address: String,
    directory: TempDir,
}

impl Prometheus {
    /// Only the target and the intervals differ from what is shipped.
    pub fn scraping(daemon: &Daemon) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let target = daemon.url.trim_start_matches("http://");
        for file in fs::read_dir(root().join("dashboards/prometheus")).unwrap() {
            let file = file.unwrap();
            let text = fs::read_to_string(file.path()).unwrap();
            assert!(!text.contains("targets:") || text.contains("[\"127.0.0.1:9747\"]"));
            let text = text
                .replace("127.0.0.1:9747", target)
                .replace("interval: 15s", "interval: 1s");
            fs::write(directory.path().join(file.file_name()), text).unwrap();
        }
        // Given port 0, this Prometheus does not say which it got.
        let free = TcpListener::bind("127.0.0.1:0").and_then(|port| port.local_addr());
        let address = free.unwrap().to_string();
        let process = Process::start(
            Command::new(tool("prometheus"))
                .current_dir(&directory)
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={address}"))
                .stderr(File::create(directory.path().join("log")).unwrap()),
        );
        let mut prometheus = Self {
            process,
            address,
            directory,
        };
        eventually("Prometheus has scraped lockd", || {
            let log = fs::read_to_string(prometheus.directory.path().join("log")).unwrap();
            assert!(prometheus.process.is_running(), "{log}");
            let ready = log.contains("Server is ready");
            (ready && !prometheus.numbers("up == 1").is_empty()).then_some(())
        });
        prometheus
    }

    /// The `data` of an answer from its API.
    pub fn get(&self, route: &str, parameters: &[(&str, &str)]) -> Value {
        let request = ureq::get(format!("http://{}/api/v1/{route}", self.address))
            .query_pairs(parameters.iter().copied());
        let response = request.config().proxy(None).build().call();
        let response = response.unwrap_or_else(|error| panic!("{parameters:?}: {error}"));
        let mut answer: Value =
            serde_json::from_reader(response.into_body().into_reader()).unwrap();
        answer["data"].take()
    }

    /// What a query gives now, without NaN.
    pub fn numbers(&self, query: &str) -> Vec<f64> {
        let data = self.get("query", &[("query", query)]);
        let series = data["result"].as_array().unwrap().iter();
        series
            .map(|series| series["value"][1].as_str().unwrap().parse().unwrap())
            .filter(|number: &f64| number.is_finite())
            .collect()
    }
}
