//! The work that queues for libuv's thread pool, for which no thread sleeps.

use super::Spot;
use crate::model::census::{Place, Sleep};
use crate::model::{Domain, Frame, Location, Trace, Wait};
use crate::process::memory::Memory;
use crate::process::symbols::AddressSpace;

/// No hash is likely to be this.
pub const PLACE: Place = 1;
/// A longer queue is counted as this long.
const MOST_QUEUED: usize = 1024;
const WALKS: usize = 3;

/// The addresses of libuv's own variables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ThreadPool {
    idle_threads: u64,
    /// The heads of two circular lists.
    queues: [u64; 2],
}

impl ThreadPool {
    /// The inner one is `None` for a libuv without its symbols.
    pub fn find(space: &AddressSpace) -> Option<Option<Self>> {
        let may_have_it = |name: &str| name.starts_with("node") || name.starts_with("libuv.so");
        let mut modules = space
            .modules()
            .filter(|(binary, _)| may_have_it(&binary.name));
        let (binary, bias) =
            modules.find(|(binary, _)| binary.export("uv_queue_work").is_some())?;
        let variable = |name| Some(binary.variable(name)?.wrapping_add(bias));
        let find = || {
            Some(Self {
                idle_threads: variable("idle_threads")?,
                queues: [variable("wq")?, variable("slow_io_pending_wq")?],
            })
        };
        Some(find())
    }

    /// Each piece of work as a task.
    pub fn queued(&self, memory: &Memory) -> Vec<Spot> {
        if memory.u32(self.idle_threads) != Some(0) {
            return Vec::new();
        }
        let nodes = self
            .queues
            .map(|head| list(head, |node| memory.read(node).ok()));
        let spot = |node: u64| Spot {
            task: Wait::TASKS | (node >> 3) as u32,
            place: PLACE,
            sleep: Sleep::Signal,
            ..Spot::default()
        };
        nodes.into_iter().flatten().map(spot).collect()
    }

    /// What stands in for the stack of that work. A built-in rule knows it.
    pub fn trace() -> Trace {
        let frame = Frame {
            module: "libuv".into(),
            own: true,
            domain: Domain::Runtime,
            ..Frame::placeholder("uv__work_submit")
        };
        [Location::named(vec![frame])].into()
    }
}

/// The nodes of a circular list, which `read` gives as their next and their previous. A node that is taken out during
/// the walk leads into another list, so the walk ends where the links disagree, and is made again.
fn list(head: u64, read: impl Fn(u64) -> Option<[u8; 16]>) -> Vec<u64> {
    let links = |node| read(node).map(bytemuck::cast::<_, [u64; 2]>);
    let mut nodes = Vec::new();
    for _ in 0..WALKS {
        nodes.clear();
        let (mut last, mut node) = (head, links(head).map_or(head, |[next, _]| next));
        while let Some([next, _]) = links(node).filter(|links| node != head && links[1] == last) {
            nodes.push(node);
            (last, node) = (
                node,
                if nodes.len() < MOST_QUEUED {
                    next
                } else {
                    head
                },
            );
        }
        if node == head {
            break;
        }
    }
    nodes
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::list;

    /// `rings` are circular lists.
    fn links(rings: &[&[u64]], node: u64) -> Option<[u8; 16]> {
        let ring = rings.iter().find(|ring| ring.contains(&node))?;
        let at = ring.iter().position(|&one| one == node)?;
        let around = [1, ring.len() - 1].map(|step| ring[(at + step) % ring.len()]);
        Some(bytemuck::cast(around))
    }

    #[test]
    fn work_that_leaves_for_another_list_at_any_read_adds_none() {
        for moved_at in 0..8 {
            let reads = Cell::new(0);
            let found = list(1, |node| match reads.replace(reads.get() + 1) < moved_at {
                true => links(&[&[1, 10, 11, 12], &[2, 20]], node),
                false => links(&[&[1, 11, 12], &[2, 20, 10]], node),
            });
            assert!(found == [10, 11, 12] || found == [11, 12], "{found:?}");
        }
    }
}
