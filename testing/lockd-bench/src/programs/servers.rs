//! nginx, and a server from Debian for each language runtime, on a free loopback port, and clients that keep it busy.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::{THREADS, packaged, source};
use crate::counter::{Counter, Running};
use crate::view::{View, Viewed};

/// A server and its workload.
#[derive(Clone, Copy, Debug)]
pub enum Server {
    /// Go. It scrapes itself, and answers a query.
    Prometheus,
    /// Java. It serves a file, and logs each request.
    Tomcat,
    /// Python. One worker with eight threads renders a page.
    Gunicorn,
    /// C. Two workers serve a file.
    Nginx,
}

/// The runtime's own: Go's mutex and block profiles, Flight Recorder, or cProfile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "it is a switch")]
pub enum Profiler {
    Off,
    On,
}

const WEB_XML: &str = r#"<web-app><servlet><servlet-name>files</servlet-name>
<servlet-class>org.apache.catalina.servlets.DefaultServlet</servlet-class></servlet>
<servlet-mapping><servlet-name>files</servlet-name><url-pattern>/</url-pattern></servlet-mapping></web-app>"#;

/// A server that answers.
pub struct Serving {
    /// Its process.
    pub server: Viewed,
    url: String,
    /// A part of each good answer.
    answer: &'static str,
    folder: TempDir,
}

impl Serving {
    /// Clients that count its good answers.
    pub fn load(&self) -> Counter {
        Counter::of_clients((0..THREADS).map(|_| {
            let (agent, url, answer) = (agent(), self.url.clone(), self.answer);
            move || request(&agent, &url, answer).map(|()| 1)
        }))
    }

    /// The server with those clients.
    pub fn under_load(self) -> Running {
        Running {
            counter: self.load(),
            job: self.server.job,
            folder: Some(self.folder),
        }
    }
}

impl Server {
    /// Returns once it answers.
    pub fn start(self, view: View, profiler: Profiler) -> Result<Serving> {
        let folder = tempfile::tempdir()?;
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
            .local_addr()?
            .port();
        let command = self.command(folder.path(), port, profiler == Profiler::On)?;
        let variables = command
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?)));
        let mut server = view.start(command.get_program(), |started| {
            started
                .args(command.get_args())
                .envs(variables)
                .current_dir(&folder)
        })?;
        let (path, answer) = match self {
            Self::Prometheus => (
                "api/v1/query?query=count(vector(1))%2Bscalar(count(up))",
                "success",
            ),
            Self::Tomcat | Self::Nginx => ("page.txt", "item 199"),
            Self::Gunicorn => ("", "item 199"),
        };
        let url = format!("http://127.0.0.1:{port}/{path}");
        (server.job).until("answers", |_| request(&agent(), &url, answer).ok())?;
        Ok(Serving {
            server,
            url,
            answer,
            folder,
        })
    }

    fn command(self, folder: &Path, port: u16, profiles: bool) -> Result<Command> {
        let address = format!("127.0.0.1:{port}");
        let write = |name: &str, text: &str| {
            fs::create_dir_all(folder.join(name).parent().unwrap_or(folder))?;
            fs::write(folder.join(name), text)
        };
        let page = String::from_iter((0..200).map(|number| format!("item {number}\n")));
        let mut command;
        match self {
            Self::Prometheus => {
                let job = format!(
                    "{{job_name: own, scrape_interval: 100ms, static_configs: [targets: ['{address}']]}}"
                );
                write("prometheus.yml", &format!("scrape_configs: [{job}]"))?;
                command = Command::new(packaged("prometheus"));
                command.args([
                    "--config.file=prometheus.yml",
                    "--storage.tsdb.path=data",
                    "--web.listen-address",
                    &address,
                ]);
                command.envs(profiles.then_some(("DEBUG", "1")));
            }
            Self::Tomcat => {
                let connector = format!(
                    r#"<Connector address="127.0.0.1" port="{port}" maxKeepAliveRequests="-1"/>"#
                );
                let log = r#"<Valve className="org.apache.catalina.valves.AccessLogValve" pattern="common"/>"#;
                let engine = format!(
                    r#"<Engine name="e" defaultHost="h"><Host name="h">{log}</Host></Engine>"#
                );
                write(
                    "conf/server.xml",
                    &format!(
                        r#"<Server port="-1"><Service name="s">{connector}{engine}</Service></Server>"#
                    ),
                )?;
                write("conf/web.xml", WEB_XML)?;
                write(
                    "conf/catalina.properties",
                    "common.loader=/usr/share/tomcat10/lib/*.jar\ntomcat.util.scan.StandardJarScanFilter.jarsToSkip=*.jar",
                )?;
                write("webapps/ROOT/page.txt", &page)?;
                command = Command::new(packaged("java"));
                command.args(profiles.then_some("-XX:StartFlightRecording=settings=profile"));
                command.args([
                    "-cp",
                    "/usr/share/tomcat10/bin/bootstrap.jar:/usr/share/tomcat10/bin/tomcat-juli.jar",
                ]);
                command.args([
                    "-XX:-UsePerfData",
                    "org.apache.catalina.startup.Bootstrap",
                    "start",
                ]);
            }
            Self::Nginx => {
                write("page.txt", &page)?;
                write("nginx.conf", &nginx_config(&address))?;
                command = Command::new(packaged("../sbin/nginx"));
                command.args(["-p", ".", "-c", "nginx.conf", "-e", "stderr"]);
            }
            Self::Gunicorn => {
                fs::copy(source("catalogue.py"), folder.join("catalogue.py"))?;
                command = Command::new(packaged("gunicorn"));
                // After a pause longer than this, it closes connections that have requests.
                command.arg("--keep-alive=600");
                command.args(["--threads=8", "--bind", &address, "catalogue:application"]);
                command.envs(profiles.then_some(("PROFILE", "1")));
            }
        }
        Ok(command)
    }
}

/// For an nginx that keeps to its working directory.
pub fn nginx_config(address: &str) -> String {
    format!(
        "daemon off; user root; worker_processes 2; pid pid; error_log stderr; events {{}}
        http {{ access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
            uwsgi_temp_path .; scgi_temp_path .; server {{ listen {address}; root .; }} }}"
    )
}

/// It has no timeout for a whole request, with which it would start a thread for each to look up the host.
fn agent() -> ureq::Agent {
    let timeout = Some(Duration::from_secs(30));
    ureq::Agent::config_builder()
        .proxy(None)
        .timeout_connect(timeout)
        .timeout_recv_response(timeout)
        .timeout_recv_body(timeout)
        .build()
        .into()
}

fn request(agent: &ureq::Agent, url: &str, answer: &str) -> Result<()> {
    let body = agent.get(url).call()?.into_body().read_to_string()?;
    ensure!(body.contains(answer), "{url} answered {body:?}");
    Ok(())
}
