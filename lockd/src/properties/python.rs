//! CPython's interpreters, threads, locks and code objects.

use lockd_common::runtime::FRAMES;
use lockd_common::sleeps::key;
use lockd_common::sources::python::{GIL, ID, LOCK};
use proptest::prelude::*;

use super::heap::{Heap, writes};
use super::{has_safe_names, seeded};
use crate::model::Frame;
use crate::sources::python::build::Build;
use crate::sources::python::code;
use crate::sources::runtime::{Threads, follow};

const VERSION: u32 = 0x030d_00f0;
const TID: u32 = 77;

/// One thread, which has gone from the main interpreter into another that shares its GIL.
#[derive(Clone, Copy)]
struct Python {
    runtime: u64,
    gil: u64,
    lock: u64,
    /// On the thread's stack, while it waits for the lock.
    semaphore: u64,
}

fn string(heap: &mut Heap, text: &str) -> u64 {
    let header = heap.structure(40, &[(16, text.len() as u64), (32, 0x64)]);
    heap.bytes(text);
    header
}

fn class(heap: &mut Heap, name: &str) -> u64 {
    let name = heap.bytes(name);
    heap.structure(32, &[(24, name)])
}

fn python(file: &str, function: &str, lock_class: &str) -> (Heap, Python) {
    let mut heap = Heap::new();
    let [file, function] = [file, function].map(|text| string(&mut heap, text));
    let [code_class, lock_class] = ["code", lock_class].map(|name| class(&mut heap, name));
    let lines = heap.structure(32, &[(16, 3)]);
    heap.bytes([0x80 | 11 << 3, 0, 0]);
    let fields = [
        (8, code_class),
        (64, 6),
        (112, file),
        (128, function),
        (136, lines),
    ];
    let code = heap.structure(200, &fields);
    let frame = heap.words(&[code, 0, code + 200]);
    let gil = heap.structure(208, &[(0, 5000)]);
    let lock = heap.structure(24, &[(8, lock_class)]);
    let semaphore = heap.words(&[lock + 16, 0]) + 8;
    let mut newest = 0;
    for flags in [3, 11] {
        newest = heap.words(&[newest, 0, gil]);
        let thread = heap.structure(
            56,
            &[(16, newest), (32, flags), (40, TID.into()), (48, frame)],
        );
        heap.set(newest + 8, thread);
    }
    // The table of offsets, and then the list of interpreters.
    #[rustfmt::skip]
    let runtime = heap.structure(576, &[
        (0, u64::from_ne_bytes(*b"xdebugpy")), (40, 568), (72, 8), (112, 16), (200, 40), (184, 48),
        (232, 8), (248, 16), (312, 64), (344, 200), (560, 40), (568, newest),
    ]);
    (
        heap,
        Python {
            runtime,
            gil,
            lock,
            semaphore,
        },
    )
}

/// The thread's frames, and the keys that it gives to sleeps on the GIL and on the lock.
fn decode(heap: &Heap, python: Python) -> Option<(Vec<Frame>, [Option<u64>; 2])> {
    heap.read(move |memory| {
        let build = Build::read(memory, python.runtime, VERSION)?.ok()?;
        let record = *build.by_tid(memory).get(&TID)?;
        let words = follow(&build.walk(), record, memory)?.into_iter();
        let frames = words.filter_map(|word| code::frame(&build, memory, word)?);
        let key = |word| {
            let (key, _) = build.awaited(memory, record, word, python.semaphore - 64)?;
            // Zero marks an idle wait.
            (key != 0).then_some(key)
        };
        Some((
            frames.collect(),
            [python.gil + 40, python.semaphore].map(key),
        ))
    })
}

#[test]
fn a_subinterpreter_waits_for_the_gil_that_it_points_to() {
    let (heap, python) = python("/srv/shop.py", "Cart.add", "_thread.lock");
    let (frames, keys) = decode(&heap, python).unwrap();
    assert_eq!(
        (&*frames[0].module, &*frames[0].function, frames[0].line),
        ("shop", "Cart.add", Some(7))
    );
    assert_eq!(
        keys,
        [python.gil | GIL, python.lock | LOCK].map(|lock| Some(key(ID, lock)))
    );
}

#[test]
fn only_whole_names_make_a_wait_idle_or_an_object_a_lock() {
    for (file, function, class, is_lock) in [
        ("/lib/threading.py", "Condition.wait", "_thread.lock", false),
        ("threading.py", "_shutdown", "_thread.lock", false),
        (
            "/lib/threading.py",
            "Condition.__enter__",
            "_thread.RLock",
            true,
        ),
        ("/srv/trading.py", "Condition.wait", "_thread.lock", true),
        (
            "/srv/mythreading.py",
            "Condition.wait",
            "_thread.lock",
            true,
        ),
        (
            "/srv/threading.py",
            "Condition.wait_turn",
            "_thread.lock",
            true,
        ),
        ("/srv/threading.py", "wait", "_thread.lock", true),
        ("/srv/shop.py", "pay", "_thread.lockstep", false),
        ("/srv/shop.py", "pay", "overead.lock", false),
    ] {
        let (heap, python) = python(file, function, class);
        let [_, lock] = decode(&heap, python).unwrap().1;
        assert_eq!(lock.is_some(), is_lock, "{file} {function} {class}");
    }
}

#[test]
fn a_namesake_of_the_librarys_file_is_the_programs_own() {
    for (file, is_own) in [("/srv/queue.py", true), ("/lib/python3.13/queue.py", false)] {
        let (heap, python) = python(file, "Queue.get", "_thread.lock");
        assert_eq!(decode(&heap, python).unwrap().0[0].own, is_own, "{file}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_interpreter_gives_few_frames_with_safe_names(writes in writes()) {
        let (mut heap, python) = python("/srv/shop.py", "Cart.add", "_thread.lock");
        heap.damage(&writes);
        let (frames, _) = decode(&heap, python).unwrap_or_default();
        prop_assert!(frames.len() <= FRAMES && frames.iter().all(has_safe_names), "{frames:?}");
    }

    #[test]
    fn a_file_of_any_name_gives_a_safe_module(file in "(/|\\.py|__init__|a|\n){0,4}") {
        let (heap, python) = python(&file, "pay", "_thread.lock");
        let (frames, _) = decode(&heap, python).unwrap();
        prop_assert!(has_safe_names(&frames[0]), "{frames:?}");
    }
}
