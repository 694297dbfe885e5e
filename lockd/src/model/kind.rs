//! What sort of lock a series is about, and what can be seen of it.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// Code asks a kind for its role and for what it shows, and never compares its label. Kinds with one
/// label are equal, since they are one series, though two sources may show different things of it.
#[derive(Clone, Debug)]
pub struct Kind {
    /// The `kind` label.
    pub label: Cow<'static, str>,
    pub role: Role,
    pub api: Api,
    pub guards: Guards,
    pub shows: Shows,
    /// What to change, where its source knows better than the usual advice.
    pub cure: Option<Arc<str>>,
}

/// How the lock is wanted by the threads that are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Exclusive,
    /// One side of a reader-writer lock. The label is the algorithm's, and then `_read`.
    Reader,
    /// The other. The label ends in `_write`.
    Writer,
    /// A reader-writer lock whose sides cannot be told apart.
    ReaderOrWriter,
    /// It may be no lock at all. It ranks last, and makes no finding and no alert.
    MaybeIdle,
}

/// What the lock protects, where that calls for a cure of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guards {
    /// Whatever the program has chosen.
    Data,
    /// A limit on how many may do something at once.
    Permits,
    /// Things that threads borrow and give back.
    Pool,
    /// Whatever the program has chosen, by a semaphore that may or may not admit several.
    Semaphore,
    /// The result of work that one thread does for all.
    Work,
    /// All of an interpreter, so that one thread at a time runs its code.
    Interpreter,
    /// The heap of libc's `malloc`.
    Heap,
    /// A file, between programs that agree on it.
    File,
    /// The kernel's map of a process's memory.
    MemoryMap,
    /// The kernel's record of a file or a directory.
    Inode,
    /// Something else in the kernel.
    Kernel,
    /// That is not known: all that is seen is a loop that burns CPU time.
    Unknown,
}

/// The interface through which the program takes the lock. Two sources may see one, and each
/// language has cures of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    Pthread,
    Go,
    Python,
    Java,
    /// Rust's asynchronous tasks.
    Tasks,
    /// Queries, whose author cannot change the server.
    Database,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shows {
    pub holder: Holder,
    /// Every acquisition is seen, and with it spin and hold times. Otherwise only sleeps are.
    pub acquisitions: bool,
}

/// What is seen of the thread that holds the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// It is known throughout its hold, and sampled inside it.
    Followed,
    /// It is known as it lets go.
    AtRelease,
    Unseen,
}

impl Role {
    const SUFFIXES: [(Self, &str); 2] = [(Self::Reader, "_read"), (Self::Writer, "_write")];

    /// For a label that a program has chosen.
    pub fn named_by(label: &str) -> Self {
        let side = Self::SUFFIXES
            .iter()
            .find(|(_, suffix)| label.ends_with(suffix));
        side.map_or(Self::Exclusive, |&(role, _)| role)
    }
}

impl Kind {
    pub const UNCLASSIFIED: Self = Self::opaque("unclassified", Role::MaybeIdle);
    /// For the locks that found no room for a series of their own.
    pub const OTHER: Self = Self::opaque("other", Role::Exclusive);

    const fn opaque(label: &'static str, role: Role) -> Self {
        Self {
            label: Cow::Borrowed(label),
            role,
            api: Api::Other,
            guards: Guards::Data,
            cure: None,
            shows: Shows {
                holder: Holder::Unseen,
                acquisitions: false,
            },
        }
    }

    /// A lock of which only the sleeps are seen, and the threads that end them.
    pub fn slept_on(label: &'static str, guards: Guards) -> Self {
        let mut kind = Self::opaque(label, Role::Exclusive);
        (kind.guards, kind.shows.holder) = (guards, Holder::AtRelease);
        kind
    }

    /// The same, of a language's runtime.
    pub fn of_runtime(label: &'static str, api: Api) -> Self {
        Self {
            role: Role::named_by(label),
            api,
            ..Self::slept_on(label, Guards::Data)
        }
    }

    /// A lock that records itself, under a label of its program's choosing.
    pub fn recorded(label: &str, api: Api) -> Self {
        Self {
            label: label.to_owned().into(),
            role: Role::named_by(label),
            api,
            guards: Guards::Data,
            cure: None,
            shows: Shows {
                holder: Holder::Followed,
                acquisitions: true,
            },
        }
    }

    /// The same for tasks. One that many hold at once, and that is no side of a lock, is a semaphore.
    pub fn of_tasks(label: &str, is_shared: bool) -> Self {
        let mut kind = Self::recorded(label, Api::Tasks);
        kind.shows.holder = Holder::AtRelease;
        if is_shared && kind.role == Role::Exclusive {
            kind.guards = Guards::Permits;
        }
        kind
    }

    /// Whether several may hold it at once, as the census can find.
    pub fn may_lend(&self) -> bool {
        matches!(self.guards, Guards::Pool | Guards::Semaphore)
    }

    pub fn is_lock(&self) -> bool {
        self.role != Role::MaybeIdle
    }

    /// The label without its side.
    pub fn algorithm(&self) -> &str {
        let side = Role::SUFFIXES.iter().find(|(role, _)| *role == self.role);
        side.and_then(|(_, suffix)| self.label.strip_suffix(suffix))
            .unwrap_or(&self.label)
    }
}

impl PartialEq for Kind {
    fn eq(&self, other: &Self) -> bool {
        self.label == other.label
    }
}

impl Eq for Kind {}

impl Hash for Kind {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.label.hash(hasher);
    }
}

impl Ord for Kind {
    fn cmp(&self, other: &Self) -> Ordering {
        self.label.cmp(&other.label)
    }
}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
