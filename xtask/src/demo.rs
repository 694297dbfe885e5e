//! The main job, end to end: a daemon, an unmodified program, an oversubscribed lab run, and a scrape.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use xshell::{Shell, cmd};

use crate::{setup, target_dir};

const SHOWN: [&str; 3] = [
    "lockd_holder_preemptions_total",
    "lockd_handoff_stalls_total",
    "lockd_wasted_spin_seconds_total",
];

pub fn demo(sh: &Shell, keep: bool) -> Result<()> {
    cmd!(sh, "cargo build --locked --release -p lockd -p lockd-lab").run()?;
    let [lockd, lab] = ["lockd", "lockd-lab"].map(|name| target_dir().join("release").join(name));
    setup::install(sh, "a program that never heard of lockd", &["ripgrep"])?;
    // A copy, so that no one else's searches are watched.
    let ripgrep = target_dir().join("release/rg");
    let found = cmd!(sh, "sh -c 'command -v rg'").read();
    sh.copy_file(
        found.context("the demo needs ripgrep; install it")?,
        &ripgrep,
    )?;
    let (mut daemon, url) = Daemon::start(&lockd, [&lab, &ripgrep])?;

    let threads = (4 * std::thread::available_parallelism()?.get()).to_string();
    println!("\nSearching /usr with ripgrep, unmodified, on {threads} threads that map each file.");
    // It fails if it finds nothing, or meets a file that it may not read.
    cmd!(
        sh,
        "{ripgrep} --no-config --mmap --threads {threads} --max-filesize 64K --count needle /usr"
    )
    .quiet()
    .ignore_status()
    .output()?;
    println!();
    cmd!(sh, "{lockd} report --url {url}").quiet().run()?;

    println!("\nRunning {threads} threads, four to a core, under each of five locks:\n");
    cmd!(sh, "{lab} run --lock tas,ttas,ticket,mcs,mutex --threads {threads} --hold 20us --think 20us --duration 2s").quiet().run()?;

    let metrics = ureq::get(format!("{url}/metrics"))
        .config()
        .proxy(None)
        .build()
        .call()?
        .body_mut()
        .read_to_string()?;
    let found = |name: &'static str| {
        metrics
            .lines()
            .filter(move |line| line.starts_with(name) && !line.ends_with(" 0"))
    };
    println!("\nFrom {url}/metrics:\n");
    SHOWN
        .into_iter()
        .flat_map(found)
        .for_each(|line| println!("{line}"));
    ensure!(
        found(SHOWN[0]).next().is_some(),
        "lockd found no holder preemption; `lockd doctor` may say why"
    );
    println!();
    cmd!(sh, "{lockd} report --url {url}").quiet().run()?;

    if keep {
        println!("\nThe page is at {url}/ until Ctrl-C stops the daemon.");
        daemon.0.wait()?;
    } else {
        let page = target_dir().join("demo.html");
        sh.write_file(&page, cmd!(sh, "{lockd} report --html --url {url}").read()?)?;
        println!("\nThe page is saved at file://{}", page.display());
        println!("With --keep, the daemon goes on serving it at {url}/");
    }
    Ok(())
}

struct Daemon(Child);

impl Daemon {
    /// It watches those programs alone. Returns it with its address.
    fn start(lockd: &Path, programs: [&Path; 2]) -> Result<(Self, String)> {
        let listen = if std::net::TcpListener::bind("127.0.0.1:9747").is_ok() {
            "127.0.0.1:9747"
        } else {
            "127.0.0.1:0"
        };
        let mut command = Command::new(setup::sudo().map_or(lockd, Path::new));
        if setup::sudo().is_some() {
            println!("\nThe daemon loads eBPF programs, so it alone runs under sudo.");
            command.arg(lockd);
        }
        command
            .args(["serve", "--listen", listen])
            .args(programs.iter().flat_map(|path| [Path::new("--exe"), path]))
            .env_remove("LOCKD_LOG")
            .stderr(Stdio::piped());
        let mut daemon = Self(
            command
                .spawn()
                .context("cannot start the daemon; without sudo, run the demo as root")?,
        );
        let mut log = BufReader::new(daemon.0.stderr.take().context("it has no stderr")?)
            .lines()
            .map_while(Result::ok)
            .inspect(|line| eprintln!("{line}"));
        let url = log
            .find_map(|line| Some(line.split_once("serving on ")?.1.to_owned()))
            .context("the daemon did not start")?;
        std::thread::spawn(move || log.count());
        Ok((daemon, url))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if !matches!(self.0.try_wait(), Ok(None)) {
            return;
        }
        // sudo passes a signal on, but only root may signal it, and only from another process group.
        if kill_process(Pid::from_child(&self.0), Signal::TERM).is_err() || setup::sudo().is_some()
        {
            let _ = Command::new("sudo")
                .args(["setsid", "kill", &self.0.id().to_string()])
                .status();
        }
        let _ = self.0.wait();
    }
}
