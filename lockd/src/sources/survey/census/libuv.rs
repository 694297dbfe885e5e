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
        let mut nodes = Vec::new();
        for head in self.queues {
            let list = std::iter::successors(memory.word(head), |&node| memory.word(node));
            let list = list.take_while(|&node| node != head && node != 0);
            let list = Vec::from_iter(list.take(MOST_QUEUED));
            // A node that is taken out meanwhile comes to point to itself.
            nodes.extend(list.chunk_by(|a, b| a == b).map(|same| same[0]));
        }
        let spot = |node: u64| Spot {
            task: Wait::TASKS | (node >> 3) as u32,
            place: PLACE,
            sleep: Sleep::Signal,
            ..Spot::default()
        };
        nodes.into_iter().map(spot).collect()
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
