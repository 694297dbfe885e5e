//! The cures for locks that are not the program's to change, and those that speak a language.

use crate::model::{Api, Guards, Kind, Problem};

pub const SLOW_WORK: &str = "Make that work faster, or do it before it is needed: as the program starts, or in the background while callers use the last result.";

/// `None` where the usual cure for `problem` fits.
pub fn special(kind: &Kind, problem: Problem) -> Option<&str> {
    let is_the_hosts = matches!(problem, Problem::HolderThrottled | Problem::HolderPreempted);
    let own = kind.cure.as_deref().filter(|_| !is_the_hosts);
    own.or_else(|| by_purpose(kind.guards, problem))
        .or_else(|| by_language(kind.api, problem))
}

fn by_language(api: Api, problem: Problem) -> Option<&'static str> {
    use Problem::*;
    Some(match (api, problem) {
        (Api::Go, HolderThrottled) => {
            "Raise or remove the container's CPU limit, or set GOMAXPROCS to match it."
        }
        (Api::Go, HolderPreempted) => {
            "Set GOMAXPROCS to the cores that the service really has, give it more, or keep other work off them."
        }
        (Api::Go, HolderBlocked) => {
            "Move the I/O, sleep or channel operation out from under the lock: copy what it needs, Unlock, and then do it. Look for a `defer` that keeps the lock for a whole function."
        }
        (Api::Go, HandoffStalls | Contention) => {
            "Take the lock less often, or do less under it: shard the data, give each goroutine its own (a rand.Rand, or a buffer from a sync.Pool), batch the work, or use sync/atomic for a lone value."
        }
        (Api::Go, StuckLock) => {
            "Look for a path that returns without Unlock, for a goroutine that locks twice, and for an RLock inside another, which a waiting writer blocks. /debug/pprof/goroutine?debug=2 shows every goroutine."
        }
        (Api::Python, HolderBlocked) => {
            "Move the I/O or the sleep out of the `with` block: copy what it needs, leave the block, and then do it. For logging, use a QueueHandler. If the GIL is contended too, the holder may be waiting for that."
        }
        (Api::Python, Contention) => {
            "Take the lock less often: batch the work, keep the data in a threading.local, or hand it to one thread through a queue.SimpleQueue."
        }
        (Api::Python, StuckLock) => {
            "Look for an acquire() with no release() on some path, and use `with`. A thread that takes it twice needs an RLock. faulthandler.dump_traceback() shows every thread."
        }
        (Api::Java, HolderThrottled) => {
            "Raise or remove the container's CPU limit, or size the thread pools and -XX:ActiveProcessorCount to it."
        }
        (Api::Java, HolderBlocked) => {
            "Move the I/O, sleep or inner wait out of the synchronized block or from between lock() and unlock(): copy what it needs, leave, and then do it. A pause for garbage collection stops a holder too."
        }
        (Api::Java, Contention) => {
            "Take the lock less often, or do less under it: use a ConcurrentHashMap, a LongAdder or a ThreadLocal, stripe the lock by key, or publish an immutable copy through a volatile field."
        }
        (Api::Java, StuckLock) => {
            "Look for a lock() with no unlock() in a finally block, and for a holder that waits for something else. `jcmd PID Thread.print -l` shows who holds it."
        }
        (Api::Tasks, HolderBlocked) => {
            "A call blocks the worker thread while the lock is held. Drop the guard first, and move the call to spawn_blocking or use its asynchronous form."
        }
        (Api::Tasks, LongHold) => {
            "Do the slow work before taking the lock, or on a copy and in spawn_blocking, and only publish the result inside."
        }
        (Api::Tasks, StuckLock) => {
            "Look at the task that took it: it may await this lock again, a second lock, or a reply that never comes, or be a future that no one polls any more."
        }
        (Api::Database, HolderPreempted) => {
            "Run fewer queries at once, through a connection pool of a few times the cores, or give the server more cores."
        }
        _ => return None,
    })
}

fn by_purpose(guards: Guards, problem: Problem) -> Option<&'static str> {
    Some(match (guards, problem) {
        (Guards::Interpreter, Problem::StuckLock) => {
            "One call into native code has kept the GIL all this time. Look for a regular expression that backtracks, or for an extension that blocks. `py-spy dump --native` shows it."
        }
        (Guards::File, Problem::StuckLock) => {
            "Find the process that holds it with `lslocks`. A child may have inherited the descriptor: open it with O_CLOEXEC."
        }
        (_, Problem::HolderThrottled | Problem::StuckLock | Problem::HolderPreempted)
        | (Guards::Data | Guards::Semaphore | Guards::Unknown, _) => return None,
        (Guards::Work, _) => SLOW_WORK,
        (Guards::Permits | Guards::Pool, _) => {
            "Add permits if what they limit has room, or drop each permit sooner. If the limit is deliberate, this waiting is its price: shed load in front of it."
        }
        (Guards::Interpreter, Problem::HolderBlocked) => {
            "Native code sleeps or faults without letting go of the GIL. Release it round that call (Py_BEGIN_ALLOW_THREADS, Cython's `with nogil`, ctypes.CDLL in place of PyDLL), or move the call to another process."
        }
        (Guards::Interpreter, _) => {
            "Only one thread runs Python at a time, so more threads cannot help. Use more processes and fewer threads (gunicorn's --workers, a ProcessPoolExecutor), move the code in the holder's stack to a library that releases the GIL, or use a free-threaded build."
        }
        (Guards::Heap, _) => {
            "Allocate less often, by reusing buffers, and free memory on the thread that allocated it. Or raise MALLOC_ARENA_MAX, or use an allocator with a heap for each thread, such as jemalloc or mimalloc."
        }
        (Guards::File, _) => {
            "Do the slow work before taking the file's lock, or write a new file and rename it into place. Let readers take a shared lock, or give each user a file or a byte range of its own."
        }
        (Guards::MemoryMap, _) => {
            "Map, unmap and protect memory less often: read small files instead of mapping them, reuse large buffers, raise malloc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD, and keep threads in a pool. Or split the work between processes."
        }
        (Guards::Inode, _) => {
            "Give each thread a file or a directory of its own, or let one thread make fewer and larger writes."
        }
        (Guards::Kernel, _) => {
            "Make the system call in these stacks less often, or give each thread its own file, socket or descriptor to make it on."
        }
    })
}
