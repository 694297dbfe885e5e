//! Says what a process's descriptor is open on: for a socket, its other end.

use std::collections::HashMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use procfs::net::TcpState;
use procfs::process::Process;

use super::unix_peers;
use crate::model::text::mask;

pub struct Descriptors {
    pid: u32,
    /// Those of its network namespace, by inode, once one has been asked for.
    sockets: Option<HashMap<u64, String>>,
}

impl Descriptors {
    pub fn of(pid: u32) -> Self {
        Self { pid, sockets: None }
    }

    pub fn describe(&mut self, descriptor: u32) -> Option<String> {
        let link = fs::read_link(format!("/proc/{}/fd/{descriptor}", self.pid)).ok()?;
        let text = link.to_string_lossy();
        if let Some(inode) = text.strip_prefix("socket:[") {
            let sockets = self
                .sockets
                .get_or_insert_with(|| sockets(self.pid).unwrap_or_default());
            let known = sockets.get(&inode.trim_end_matches(']').parse().ok()?);
            Some(known.map_or("a socket", String::as_str).into())
        } else if text.starts_with("pipe:") {
            Some("a pipe".into())
        } else {
            Some(mask::file(link.file_name()?.as_bytes()))
        }
    }
}

fn sockets(pid: u32) -> Option<HashMap<u64, String>> {
    let process = Process::new(pid as i32).ok()?;
    let tcp = [process.tcp(), process.tcp6()]
        .into_iter()
        .flatten()
        .flatten();
    let udp = [process.udp(), process.udp6()]
        .into_iter()
        .flatten()
        .flatten();
    let plain = |mut address: std::net::SocketAddr| {
        address.set_ip(address.ip().to_canonical());
        address
    };
    let tcp = tcp.map(|socket| match socket.state {
        TcpState::Listen => (
            socket.inode,
            format!("clients of {}", plain(socket.local_address)),
        ),
        _ => (socket.inode, plain(socket.remote_address).to_string()),
    });
    let udp = udp.map(|socket| match socket.remote_address.port() {
        0 => (
            socket.inode,
            format!("UDP to {}", plain(socket.local_address)),
        ),
        _ => (
            socket.inode,
            format!("UDP from {}", plain(socket.remote_address)),
        ),
    });
    Some(tcp.chain(udp).chain(unix_sockets(&process)).collect())
}

/// A client's end has no name, and the server's has that of the socket that has accepted it.
fn unix_sockets(process: &Process) -> Vec<(u64, String)> {
    let all = process.unix().unwrap_or_default();
    let names = HashMap::<_, _>::from_iter(all.iter().filter_map(|socket| {
        let name = socket.path.as_ref()?.file_name()?.as_bytes();
        // An abstract name starts so, and is no mail address.
        let name = match name.strip_prefix(b"@") {
            Some(name) => format!("@{}", mask::file(name)),
            None => mask::file(name),
        };
        Some((socket.inode, name))
    }));
    let peers = unix_peers::all(process.pid as u32).unwrap_or_default();
    let describe = |inode| {
        let of_peer = peers.get(&inode).and_then(|peer| names.get(peer));
        match (of_peer, names.get(&inode)) {
            (Some(name), _) => format!("Unix socket {name}"),
            (None, Some(name)) if peers.contains_key(&inode) => {
                format!("a client of Unix socket {name}")
            }
            (None, Some(name)) => format!("clients of Unix socket {name}"),
            (None, None) => "a Unix socket".into(),
        }
    };
    Vec::from_iter(all.iter().map(|one| (one.inode, describe(one.inode))))
}
