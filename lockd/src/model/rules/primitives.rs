//! What the functions of libc and of the languages' own libraries do, and what the words in other names
//! suggest. The knowledge is in `primitives.toml`.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::names;

/// What a thread does in a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Primitive {
    PthreadMutex,
    PthreadRwlockRead,
    PthreadRwlockWrite,
    LibcLock,
    StdMutex,
    StdRwlockRead,
    StdRwlockWrite,
    /// It allocates or frees memory.
    Allocator,
    /// It takes a lock, to go by its name alone.
    Locking,
    PthreadCondition,
    Condition,
    /// It sleeps on a futex of its own, for any reason.
    Parker,
    /// Its futex is no lock's.
    NoLock,
    Barrier,
    /// It waits for threads or tasks to end.
    Join,
    Semaphore,
    /// It waits for a result.
    Future,
    /// It waits for something to have happened.
    Latch,
    /// It waits for room in a queue.
    Send,
    /// It is in a channel's code.
    Channel,
    /// It calls a function that it was given.
    Call,
    Accept,
    Poll,
    /// It sleeps for a time.
    Nap,
    /// It waits for a socket or a file.
    Io,
}

/// What a word in a function's name suggests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Meaning {
    Borrowing,
    Acquiring,
    /// Asking for something, which may be lent or may be work.
    Getting,
    Lent,
    Loading,
    Work,
    Resting,
    /// A wrapper of a sleep.
    Sleeping,
    Looping,
    Handling,
    Streaming,
    Querying,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Knowledge {
    rules: Vec<Entry>,
    words: HashMap<Meaning, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    function: Vec<String>,
    primitive: Primitive,
}

static KNOWLEDGE: LazyLock<Knowledge> =
    LazyLock::new(|| toml::from_str(include_str!("primitives.toml")).expect("a test parses it"));

/// All that a function is, in the order of the file.
pub fn of(function: &str) -> Vec<Primitive> {
    let (name, rules) = (names::of_function(function), KNOWLEDGE.rules.iter());
    let rules = rules.filter(|entry| names::is_among(&name, &entry.function));
    rules.map(|entry| entry.primitive).collect()
}

impl Primitive {
    /// Whether it is a lock that the futex source knows.
    pub fn is_lock(self) -> bool {
        (self as u8) < Self::Allocator as u8
    }

    pub fn includes(self, function: &str) -> bool {
        let name = names::of_function(function);
        let mut rules = KNOWLEDGE.rules.iter();
        rules.any(|entry| entry.primitive == self && names::is_among(&name, &entry.function))
    }
}

impl Meaning {
    pub fn is_among(self, words: &[String]) -> bool {
        let known = &KNOWLEDGE.words[&self];
        words.iter().any(|word| known.contains(word))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_is_known_by_its_whole_name_and_a_word_by_itself() {
        assert!(Primitive::Barrier.includes("java.util.concurrent.CyclicBarrier.await"));
        assert!(of("rejoin_cluster").is_empty());
        let suggests = |name| Meaning::Borrowing.is_among(&names::words(name));
        assert!(suggests("DBPool::borrowOne") && !suggests("release"));
    }
}
