//! Names for a stripped program, from wherever its symbols have gone.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;

use lockd_e2e::{Process, Report, binary, compile, eventually, needs_root};
use tempfile::TempDir;

/// A folder with the stripped `pool`, after `script` has run there with its symbols in `debug/symbols`.
fn stripped(build_id: &str, script: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    compile(
        "pool.c",
        &[&format!("-Wl,--build-id={build_id}")],
        folder.path(),
    );
    let script = format!(
        "set -e; mkdir debug; objcopy --only-keep-debug pool debug/symbols; strip pool; {script}"
    );
    assert!(
        Command::new("sh")
            .args(["-c", &script])
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    folder
}

/// Returns the function in which the pool's users sleep, and what lockd printed.
fn sleeper(folder: &Path, servers: &str, command: &[&str]) -> (String, String) {
    let mut lockd = Command::new(binary("lockd"));
    lockd
        .current_dir(folder)
        .args(["run", "--json", "report.json", "--"])
        .args(command);
    lockd
        .env("DEBUGINFOD_URLS", servers)
        .env("DEBUGINFOD_CACHE_PATH", "cache")
        .env("NO_PROXY", "127.0.0.1");
    let output = lockd.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report =
        Report(serde_json::from_slice(&fs::read(folder.join("report.json")).unwrap()).unwrap());
    let mut frames = report.0["locks"][0]["waiter_stacks"][0]["frames"]
        .as_array()
        .unwrap()
        .iter();
    let own = frames.find(|frame| frame["own"] == true).unwrap();
    (
        own["function"].as_str().unwrap().into(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

const POOL: [&str; 3] = ["./pool", "1", "plain"];
const ID: &str = "0xabcdef0123456789";

#[test]
fn a_link_packed_symbols_and_a_file_in_the_targets_root_each_give_names() {
    needs_root!(mostly_asleep);
    let link = "objcopy --add-gnu-debuglink=debug/symbols pool; mv debug .debug";
    let packed = "objcopy -S --keep-symbol=borrow_connection debug/symbols mini; xz mini; objcopy --add-section .gnu_debugdata=mini.xz pool";
    let wrong = format!("{link}; echo >> .debug/symbols");
    for (build_id, script, is_named) in [
        ("none", link, true),
        ("none", &wrong, false),
        (ID, packed, true),
    ] {
        let (function, _) = sleeper(stripped(build_id, script).path(), "", &POOL);
        assert_eq!(
            function == "borrow_connection",
            is_named,
            "{script}: {function}"
        );
    }
    // The link is absolute, and must be followed inside that root.
    let root = "mkdir -p usr/lib/debug/.build-id/ab; ln -s /debug/symbols usr/lib/debug/.build-id/ab/cdef0123456789.debug
        cp --parents $(ldd pool | grep -o '/[^ ]*') .";
    let (function, _) = sleeper(
        stripped(ID, root).path(),
        "",
        &["chroot", ".", "/pool", "1", "plain"],
    );
    assert_eq!(function, "borrow_connection");
}

#[test]
fn debuginfod_gives_names_and_one_that_hangs_costs_only_those() {
    needs_root!(mostly_asleep);
    let folder = stripped(ID, "");
    // The server binds every address, so it gets a network of its own, which lockd then joins.
    let serve = "ip link set lo up; exec debuginfod -p 8002 -d :memory: -F debug >/dev/null 2>&1";
    let server = Process::start(
        Command::new("unshare")
            .args(["--net", "sh", "-c", serve])
            .current_dir(&folder),
    );
    let network = format!("/proc/{}/ns/net", server.pid());
    eventually("it has a network", || {
        (fs::read_link(&network).ok()? != fs::read_link("/proc/self/ns/net").ok()?).then_some(())
    });
    std::thread::scope(|scope| {
        scope.spawn(|| {
            use std::os::fd::AsFd;
            rustix::thread::move_into_link_name_space(
                fs::File::open(&network).unwrap().as_fd(),
                None,
            )
            .unwrap();
            let url = "http://127.0.0.1:8002";
            let request = || {
                ureq::get(format!("{url}/buildid/{}/debuginfo", &ID[2..]))
                    .config()
                    .proxy(None)
                    .build()
                    .call()
            };
            eventually("it has the file", || request().ok());
            assert_eq!(sleeper(folder.path(), url, &POOL).0, "borrow_connection");
        });
    });
    drop(server);

    // It takes connections, and never answers.
    let hung = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    fs::remove_dir_all(folder.path().join("cache")).unwrap();
    let (function, printed) = sleeper(
        folder.path(),
        &format!("http://{}", hung.local_addr().unwrap()),
        &POOL,
    );
    assert!(
        function.starts_with("pool+0x") && printed.contains("have not come"),
        "{printed}"
    );
}
