//! Finds the other end of each Unix socket. `/proc` does not have that, and netlink's `sock_diag` does.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::{io, thread};

use bytemuck::{Pod, Zeroable, bytes_of, pod_read_unaligned};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const UDIAG_SHOW_PEER: u32 = 4;
const UNIX_DIAG_PEER: u16 = 2;

/// `struct nlmsghdr`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Header {
    length: u32,
    kind: u16,
    flags: u16,
    sequence_and_port: [u32; 2],
}

/// With `struct unix_diag_req`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Request {
    header: Header,
    family: u8,
    protocol_and_padding: [u8; 3],
    states: u32,
    inode: u32,
    show: u32,
    cookie: [u32; 2],
}

/// With `struct unix_diag_msg`, and its first attribute. That is the peer, if the socket has one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Answer {
    header: Header,
    family_type_and_state: u32,
    inode: u32,
    cookie: [u32; 2],
    attribute_length: u16,
    attribute: u16,
    value: u32,
}

/// By inode, for the network namespace of a process.
pub fn all(pid: u32) -> io::Result<HashMap<u64, u64>> {
    let socket = open_in(&File::open(format!("/proc/{pid}/ns/net"))?)?;
    let request = Request {
        header: Header {
            length: size_of::<Request>() as u32,
            kind: SOCK_DIAG_BY_FAMILY,
            flags: (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16,
            ..Header::default()
        },
        family: libc::AF_UNIX as u8,
        states: u32::MAX,
        show: UDIAG_SHOW_PEER,
        ..Request::default()
    };
    net::send(&socket, bytes_of(&request), SendFlags::empty())?;
    // The kernel makes no batch of a dump larger than this, and makes each as the last is read.
    let (mut peers, mut buffer) = (HashMap::new(), vec![0; 32 << 10]);
    loop {
        let (length, _) = net::recv(&socket, &mut buffer[..], RecvFlags::DONTWAIT)?;
        let mut rest = &buffer[..length];
        while let Some(header) = read::<Header>(rest) {
            let message = rest.get(..header.length as usize).unwrap_or_default();
            if header.kind != SOCK_DIAG_BY_FAMILY || message.is_empty() {
                return Ok(peers);
            }
            let answer = read::<Answer>(message).filter(|found| found.attribute == UNIX_DIAG_PEER);
            peers.extend(answer.map(|found| (u64::from(found.inode), u64::from(found.value))));
            rest = &rest[message.len()..];
        }
    }
}

fn read<T: Pod>(bytes: &[u8]) -> Option<T> {
    bytes.get(..size_of::<T>()).map(pod_read_unaligned)
}

/// A socket stays in the namespace in which it was made, so only a passing thread need enter that.
fn open_in(namespace: &File) -> io::Result<OwnedFd> {
    let open = || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
        let (family, protocol) = (AddressFamily::NETLINK, Some(netlink::SOCK_DIAG));
        net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, protocol)
    };
    thread::scope(|scope| {
        let opened = thread::Builder::new().spawn_scoped(scope, open)?.join();
        Ok(opened.map_err(|_| io::ErrorKind::Other)??)
    })
}
