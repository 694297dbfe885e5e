//! A process whose memory or files are on a file system that hangs spoils only its own figures.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lockd_e2e::{Process, binary, compile, eventually, needs_root};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::budget::{assert_estimated, storm, surveying};
use crate::robustness::Scene;

/// A folder served through FUSE, by a server that can be stopped.
struct Mirror {
    server: Process,
    folder: TempDir,
}

impl Mirror {
    /// `fill` puts the files into the folder that it is given.
    fn new(flags: &[&str], fill: impl FnOnce(&std::path::Path)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [files, mount] = ["files", "mount"].map(|name| folder.path().join(name));
        [&files, &mount]
            .iter()
            .for_each(|path| fs::create_dir(path).unwrap());
        fill(&files);
        let server = Process::start(
            Command::new("bindfs")
                .arg("-f")
                .args(flags)
                .args([&files, &mount]),
        );
        eventually("it is mounted", || fs::read_dir(&mount).ok()?.next()?.ok());
        Self { server, folder }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("mount").join(name)
    }

    fn hang(&self) {
        self.server.signal(Signal::STOP);
    }

    fn recover(&self) {
        self.server.signal(Signal::CONT);
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.server.signal(Signal::KILL);
        let _ = Command::new("umount")
            .args(["--lazy", "--no-canonicalize"])
            .arg(self.folder.path().join("mount"))
            .status();
    }
}

/// The server must go before the daemon, which cannot exit while a read of its is unanswered.
fn assert_only_it_suffers(mut scene: Scene, mirror: Mirror) {
    let hung = format!("process {} has hung", scene.trouble.pid());
    eventually("the hang is logged", || {
        scene.report();
        let log = scene.daemon.log();
        (log.contains(&hung) || log.contains("of device")).then_some(())
    });
    assert!(scene.report().health().count("attach_errors") > 0);
    assert_eq!(scene.daemon.get("/healthz"), "ok\n");
    mirror.recover();
    scene.end();
}

#[test]
fn an_arena_that_hangs_does_not_stop_a_neighbours_figures() {
    needs_root!();
    let mut scene = Scene::new(Command::new(binary("rogue")).arg("later"));
    let mirror = Mirror::new(&[], |files| {
        fs::write(files.join("arena"), vec![0; 1 << 20]).unwrap()
    });
    scene.trouble.ask("behave");
    scene.report();
    // No reading may bring the file's pages in before the server stops.
    scene.daemon.process.signal(Signal::STOP);
    scene.trouble.ask(mirror.path("arena").to_str().unwrap());
    mirror.hang();
    scene.daemon.process.signal(Signal::CONT);
    assert_only_it_suffers(scene, mirror);
}

#[test]
fn nor_does_a_program_whose_file_hangs() {
    needs_root!();
    // The program keeps its pages, while each read asks the server. Its macros make its DWARF so large
    // that lockd does not have that from its first few reads.
    let flags = ["-o", "direct_io,kernel_cache"];
    let mirror = Mirror::new(&flags, |files| {
        drop(compile("futex_lock.c", &["-g3"], files))
    });
    let mut program = Command::new(mirror.path("futex_lock"));
    let mut scene = Scene::new(program.args(["global", "sleeps", "on-request"]));
    scene.trouble.answer();
    mirror.hang();
    scene.trouble.tell("");
    assert_only_it_suffers(scene, mirror);
}

#[test]
fn a_process_that_keeps_its_mmap_lock_delays_no_survey_of_another() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut neighbour = storm(folder.path(), "neighbour", "20000");
    // Before the mirror, since neither can end while that hangs.
    let (mut trouble, daemon);
    let mirror = Mirror::new(&[], |files| {
        fs::write(files.join("data"), vec![0; 1 << 24]).unwrap()
    });
    let program = compile("hang_on_memory.c", &[], folder.path());
    trouble = Process::start(Command::new(program).arg(mirror.path("data")));
    trouble.answer();
    daemon = surveying(&[&trouble, &neighbour]);
    eventually("its lock is known", || daemon.report().find("own_lock"));
    mirror.hang();
    trouble.ask("");
    let missed = || {
        daemon
            .report()
            .health()
            .count("dropped_events/not_surveyed")
    };
    eventually("it is left out", || (missed() > 0).then_some(()));
    let before = missed();
    assert_estimated(&daemon, &mut neighbour, "busy_lock", 4, 10.0);
    assert!(missed() > before);
    mirror.recover();
    let waiting = || daemon.report().lock("own_lock").seconds("waiting_seconds");
    let before = waiting();
    eventually("it is surveyed again", || {
        (waiting() > before + 0.5).then_some(())
    });
}
