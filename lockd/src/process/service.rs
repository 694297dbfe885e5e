//! The `service` label of a process.

use std::fs;

use super::command_line;
use crate::model::text;

/// Where the label comes from. Where a process has no such thing, it is the executable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServiceFrom {
    /// The executable's file name
    #[default]
    Exe,
    /// What Java or Python runs: a jar, a class, a script or a module
    Program,
    /// The systemd unit
    Unit,
    /// The container's short id, or the name of an LXC container
    Container,
}

impl ServiceFrom {
    /// `None` if the executable's name must do.
    pub fn of(self, pid: u32, executable: &str) -> Option<String> {
        match self {
            Self::Exe => None,
            Self::Program => command_line::program(executable, &command_line::of(pid)?),
            _ => self.in_cgroups(&fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?),
        }
    }

    pub fn in_cgroups(self, cgroups: &str) -> Option<String> {
        let mut innermost_first = cgroups
            .lines()
            .rev()
            .filter_map(|line| line.splitn(3, ':').nth(2))
            .flat_map(|path| path.rsplit('/'));
        let name = match self {
            Self::Exe | Self::Program => None,
            Self::Unit => {
                innermost_first.find(|name| name.ends_with(".service") || name.ends_with(".scope"))
            }
            Self::Container => innermost_first.find_map(container),
        };
        name.map(|name| text::clean(name.as_bytes()))
    }
}

/// Docker, containerd, CRI-O and Podman all put the 64 digits of the id in the cgroup's name.
fn container(cgroup: &str) -> Option<&str> {
    let id = cgroup
        .split(['-', '.', ':'])
        .find(|part| part.len() == 64 && part.bytes().all(|digit| digit.is_ascii_hexdigit()));
    id.map(|id| &id[..12])
        .or(cgroup.strip_prefix("lxc.payload."))
}

#[cfg(test)]
mod tests {
    use super::ServiceFrom::{Container, Unit};

    #[test]
    fn units_and_containers_are_found_in_either_cgroup_version() {
        let id = "0123456789abcdef".repeat(4);
        let cases = [
            (
                Unit,
                "0::/system.slice/nginx.service/workers".to_owned(),
                Some("nginx.service"),
            ),
            (
                Unit,
                "2:cpu:/\n1:name=systemd:/system.slice/db@1.service\n0::/".to_owned(),
                Some("db@1.service"),
            ),
            (Unit, "0::/".to_owned(), None),
            (
                Container,
                format!("0::/kubepods.slice/pod1.slice/cri-containerd-{id}.scope"),
                Some("0123456789ab"),
            ),
            (
                Container,
                format!("4:cpu:/docker/{id}"),
                Some("0123456789ab"),
            ),
            (
                Container,
                "0::/lxc.payload.web/init.scope".to_owned(),
                Some("web"),
            ),
            (Container, "0::/system.slice/nginx.service".to_owned(), None),
        ];
        for (from, cgroups, expected) in cases {
            assert_eq!(from.in_cgroups(&cgroups).as_deref(), expected, "{cgroups}");
        }
    }
}
