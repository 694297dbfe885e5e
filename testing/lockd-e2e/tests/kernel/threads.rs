//! `lockd threads`, and a hang that began before lockd came.

use std::net::TcpListener;
use std::process::Command;

use lockd_e2e::{Process, binary, needs_root, output};
use serde_json::Value;

const HANG: &str = "
import socket, sys, threading
lock, connected = threading.Lock(), threading.Event()
def renew():
    with lock, socket.create_connection(('127.0.0.1', int(sys.argv[1]))) as server:
        connected.set()
        server.recv(1)
def look_up():
    with lock: pass
threading.Thread(target=renew, daemon=True).start()
connected.wait()
for _ in range(8): threading.Thread(target=look_up, daemon=True).start()
print(1, flush=True)
sys.stdin.read()
";

/// A thread keeps a lock while it waits for the server, which never answers.
fn hang() -> (Process, TcpListener) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port().to_string();
    let mut python = Process::start(Command::new("/usr/bin/python3").args(["-c", HANG, &port]));
    python.answer();
    (python, server)
}

fn lockd(arguments: &[&str], process: &Process) -> String {
    let pid = process.pid().to_string();
    output(
        Command::new(binary("lockd"))
            .args(arguments)
            .args(["--pid", &pid]),
    )
}

fn groups_of(process: &Process) -> Vec<Value> {
    let threads: Value = serde_json::from_str(&lockd(&["threads", "--json"], process)).unwrap();
    threads["services"][0]["groups"].as_array().unwrap().clone()
}

fn group<'a>(groups: &'a [Value], function: &str) -> &'a Value {
    let has_it = |group: &&Value| {
        let mut frames = group["frames"].as_array().unwrap().iter();
        frames.any(|frame| frame["function"] == function)
    };
    (groups.iter().find(has_it)).unwrap_or_else(|| panic!("no {function} in {groups:?}"))
}

#[test]
fn threads_are_grouped_with_what_they_wait_for_and_their_peer() {
    needs_root!(mostly_asleep);
    let (python, server) = hang();
    let peer = server.local_addr().unwrap().to_string();
    let groups = groups_of(&python);
    let (waiters, holder) = (group(&groups, "look_up"), group(&groups, "renew"));
    assert_eq!(
        (&groups[0], &waiters["state"], &waiters["kind"]),
        (waiters, &"lock".into(), &"python_lock".into())
    );
    assert_eq!(waiters["threads"].as_array().unwrap().len(), 8);
    assert!(
        waiters["threads"][7]["waited_seconds"].as_f64().unwrap() > 1.0,
        "{waiters}"
    );
    assert_eq!(
        (&holder["state"], &holder["threads"][0]["peer"]),
        (&"io".into(), &peer.as_str().into())
    );
    let text = lockd(&["threads"], &python);
    assert!(
        text.contains("8 threads waiting for Lock in") && text.contains(&format!("on {peer}")),
        "{text}"
    );
}

#[test]
fn both_ends_of_a_unix_socket_are_named_in_another_network_namespace() {
    needs_root!(mostly_asleep);
    let script = "
import socket, sys, threading
listener, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
listener.bind('\\0orders')
listener.listen()
client.connect('\\0orders')
session, _ = listener.accept()
def ask(): client.recv(1)
def serve(): session.recv(1)
for job in ask, serve: threading.Thread(target=job, daemon=True).start()
print(1, flush=True)
sys.stdin.read()
";
    let mut unshare = Command::new("unshare");
    let mut python = Process::start(unshare.args(["--net", "/usr/bin/python3", "-c", script]));
    python.answer();
    let groups = groups_of(&python);
    let peers = ["ask", "serve"].map(|function| &group(&groups, function)["threads"][0]["peer"]);
    assert_eq!(
        peers,
        ["Unix socket @orders", "a client of Unix socket @orders"]
    );
}

#[test]
fn two_seconds_of_a_hang_give_its_waiters_and_a_suspect() {
    needs_root!(mostly_asleep);
    let (python, _server) = hang();
    let report: Value = serde_json::from_str(&lockd(
        &["record", "--duration", "2s", "--json", "-"],
        &python,
    ))
    .unwrap();
    let (finding, time) = (&report["findings"][0], &report["services"][0]);
    let evidence = finding["evidence"].to_string();
    assert_eq!(finding["problem"], "stuck_lock", "{report}");
    assert!(
        evidence.contains("8 are waiting") && evidence.contains("is a suspect: it is in renew"),
        "{evidence}"
    );
    // The main thread reads its input, and the holder its socket.
    let ratio = time["lock_seconds"].as_f64().unwrap() / time["io_seconds"].as_f64().unwrap();
    assert!((3.0..5.0).contains(&ratio), "{time}");
}
