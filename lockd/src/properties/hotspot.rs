//! HotSpot's tables of itself, its threads, monitors, classes and code.

use lockd_common::runtime::FRAMES;
use proptest::prelude::*;

use super::heap::{Heap, writes};
use super::{has_safe_names, is_safe, seeded, words};
use crate::model::{Frame, Location};
use crate::sources::RawStack;
use crate::sources::hotspot::frames::Walker;
use crate::sources::hotspot::jvm::{self, Jvm};
use crate::sources::hotspot::streams::Stream;
use crate::sources::hotspot::structs::Structs;
use crate::sources::runtime::Threads;

/// Each field takes a word. A dash stands for one that is another type's.
const TYPES: [(&str, &str); 19] = [
    (
        "JavaThread",
        "_thread_state _current_pending_monitor _threadObj _osthread _anchor",
    ),
    ("OSThread", "_thread_id"),
    ("ThreadsList", "_length _threads"),
    ("ObjectMonitor", "_object _owner"),
    ("Klass", "_name _super"),
    ("InstanceKlass", "- - _constants _fieldinfo_stream"),
    ("Symbol", "_length _body"),
    ("ConstantPool", "_pool_holder _source_file_name_index"),
    ("Method", "_constMethod"),
    ("ConstMethod", "_constants _flags _code_size _name_index"),
    ("JVMFlag", "_name _addr"),
    ("GrowableArrayBase", "_len"),
    ("GrowableArray<int>", "- _data"),
    ("CodeHeap", "_memory - _segmap - _log2_segment_size"),
    ("VirtualSpace", "_low _high"),
    ("HeapBlock", "-"),
    ("CodeBlob", "_frame_size _name _code_begin"),
    (
        "nmethod",
        "- - - _method _scopes_pcs_offset _dependencies_offset _metadata_offset",
    ),
    ("CompiledMethod", "- - - - - - - _scopes_data_begin"),
];
const SECURITY_VERSION: &str = "_vm_security_version";
const STACK: u64 = 0x1000;

/// One thread, in a compiled method, waits for a monitor that it holds itself.
#[derive(Clone, Copy)]
struct Java {
    exports: [u64; 11],
    instruction: u64,
}

/// The tables are in a heap of their own, so that damage to them does not hide the rest.
fn java(version: u64, last_version_field: &str, class_name: &str) -> ([Heap; 2], Java) {
    let (mut tables, mut heap) = (Heap::new(), Heap::new());
    let [class_name, blocker, name] = [class_name, "parkBlocker", "add"].map(|text| {
        let symbol = heap.words(&[text.len() as u64]);
        heap.bytes(text);
        symbol
    });
    let pool = heap.words(&[0, 0, 0, blocker, name]);
    let fields = heap.bytes([0, 0, 0, 0, 2, 1, 2, 1, 17, 1, 1]);
    let class = heap.words(&[class_name, 0, pool, fields]);
    heap.set(pool, class);
    let constant_method = heap.words(&[pool, 1, 0, 2]);
    heap.bytes([7]);
    let method = heap.words(&[constant_method]);

    let [blob_name, scopes, map] =
        [&b"nmethod"[..], &[1, 1, 2, 2], &[0]].map(|bytes| heap.bytes(bytes));
    let low = heap.next();
    heap.words(&[
        0,
        2,
        blob_name,
        low,
        method,
        72,
        88,
        88,
        scopes,
        0,
        100 | 1 << 32,
        0,
        method,
    ]);
    let code_heap = heap.words(&[low, low + 104, map, 0, 10]);
    let code_heaps = heap.words(&[code_heap]);
    let code_heaps = heap.words(&[1, code_heaps]);

    let object = heap.words(&[1, class, 0]);
    let [handle, system_thread] = [object, 77].map(|word| heap.words(&[word]));
    let monitor = heap.words(&[handle, 0]);
    let thread = heap.words(&[10, monitor, handle, system_thread, 0]);
    heap.set(monitor + 8, thread);
    let threads = heap.words(&[thread]);
    let threads = heap.words(&[1, threads]);
    let flag = [heap.bytes("UseG1GC"), heap.words(&[1])];
    let flags = heap.words(&flag);

    let statics = [
        ("Abstract_VM_Version", "_vm_major_version", version),
        ("Abstract_VM_Version", last_version_field, 0),
        (
            "vmClasses",
            "_klasses[static_cast<int>(vmClassID::Thread_klass_knum)]",
            class,
        ),
        ("JVMFlag", "flags", flags),
        ("JVMFlag", "numFlags", 1),
        ("CompressedOops", "_base", 0),
        ("CompressedOops", "_shift", 0),
        ("CompressedKlassPointers", "_base", 0),
        ("CompressedKlassPointers", "_shift", 0),
        ("ThreadsSMRSupport", "_java_thread_list", threads),
        ("CodeCache", "_heaps", code_heaps),
        ("CodeCache", "_low_bound", low),
        ("CodeCache", "_high_bound", low + 104),
        ("StubRoutines", "_call_stub_return_address", 1),
    ];
    let (mut fields, mut sizes) = (Vec::new(), Vec::new());
    for (owner, name, value) in statics {
        fields.extend([
            tables.bytes(owner),
            tables.bytes(name),
            1,
            heap.words(&[value]),
        ]);
    }
    for (owner, names) in TYPES {
        let owner = tables.bytes(owner);
        for (offset, name) in (0..).step_by(8).zip(names.split(' ')) {
            fields.extend([owner, tables.bytes(name), 0, offset]);
        }
        sizes.extend([owner, 8 * names.split(' ').count() as u64]);
    }
    let [fields, sizes] = [fields, sizes].map(|rows| tables.words(&[&rows[..], &[0; 4]].concat()));
    let exports = [fields, 32, 0, 8, 16, 24, 24, sizes, 16, 0, 8].map(|word| tables.words(&[word]));
    (
        [tables, heap],
        Java {
            exports,
            instruction: low + 20,
        },
    )
}

fn understand(heap: &Heap, java: Java) -> Option<Result<Jvm, String>> {
    heap.read(move |memory| Jvm::understand(memory, Structs::read(memory, java.exports)?))
}

/// The class of the monitor that the thread waits for, and whether it holds that.
fn awaited(heap: &Heap, jvm: Jvm) -> Option<(String, bool)> {
    heap.read(move |memory| {
        let thread = *jvm.by_tid(memory).get(&77)?;
        let (key, _) = jvm.awaited(memory, thread, 0, 0)?;
        let holder = jvm.holder_for(memory, thread, &[thread]);
        let object = jvm.object_of_monitor(memory, jvm::address_in(key))?;
        Some((jvm.class_name_of(memory, object)?, holder == Some(thread)))
    })
}

fn places(heap: &Heap, jvm: Jvm, java: Java, bytes: &[u8]) -> Vec<Location> {
    let stack = RawStack {
        registers: [java.instruction, STACK, STACK + 64, 0],
        bytes,
        kernel: &[],
        frames: &[],
        asleep: None,
    };
    let walker = heap.read(move |memory| Walker::new(&jvm, memory));
    let start = [java.instruction, STACK, STACK + 64];
    walker.map_or(Vec::new(), |walker| {
        walker.walk(std::process::id(), stack, start)
    })
}

fn frames(places: &[Location]) -> Vec<Frame> {
    places.iter().flat_map(Location::frames).collect()
}

fn returns_to(instruction: u64) -> Vec<u8> {
    bytemuck::cast_slice(&[instruction; 256]).to_vec()
}

#[test]
fn the_undamaged_jvm_is_read_in_full() {
    let ([_tables, heap], java) = java(21, SECURITY_VERSION, "org/shop/Cart");
    let jvm = understand(&heap, java).unwrap().unwrap();
    assert_eq!(jvm.layout.blocker, 16);
    assert_eq!(
        awaited(&heap, jvm.clone()),
        Some(("org.shop.Cart".into(), true))
    );
    let frames = frames(&places(&heap, jvm, java, &returns_to(java.instruction)));
    assert_eq!(
        (frames.len(), &*frames[0].function, frames[0].line),
        (FRAMES, "org.shop.Cart.add", Some(7))
    );
}

#[test]
fn hotspots_own_numbers_are_not_taken_for_javas() {
    for (version, last_field, name) in [
        (25, "_vm_minor_version", "Java 8"),
        (21, "_vm_minor_version", "a Java before 8"),
        (11, SECURITY_VERSION, "Java 11"),
    ] {
        let ([_tables, heap], java) = java(version, last_field, "A");
        assert_eq!(
            understand(&heap, java).unwrap().err().as_deref(),
            Some(name)
        );
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_jvm_gives_few_frames_with_safe_names(
        writes in writes(),
        is_in_tables in prop::bool::weighted(0.3),
        class in prop_oneof![3 => Just("org/shop/Cart".to_owned()), 1 => "(\\+|/|\\$\\$Lambda|é|\n){0,3}"],
        noise in prop::option::of(words(32)),
    ) {
        let ([mut tables, mut heap], java) = java(21, SECURITY_VERSION, &class);
        if is_in_tables { &mut tables } else { &mut heap }.damage(&writes);
        let Some(Ok(jvm)) = understand(&heap, java) else {
            return Ok(());
        };
        let awaited = awaited(&heap, jvm.clone());
        prop_assert!(awaited.as_ref().is_none_or(|(class, _)| is_safe(class)), "{awaited:?}");
        let places = places(&heap, jvm, java, &noise.unwrap_or_else(|| returns_to(java.instruction)));
        prop_assert!(places.len() <= FRAMES && frames(&places).iter().all(has_safe_names));
    }

    /// A number is written as digits of base 64, after the 192 values that one byte can end with.
    #[test]
    fn a_compressed_number_comes_back(number in super::word(), version in prop::sample::select(&[17, 21][..])) {
        let (least, mut rest, mut bytes) = (u32::from(version > 17), number as u32, Vec::new());
        while rest >= 192 - least && bytes.len() < 4 {
            rest -= 192 - least;
            bytes.push((192 + rest % 64) as u8);
            rest /= 64;
        }
        bytes.push((rest + least) as u8);
        prop_assert_eq!(Stream::new(&bytes, version).number(), Some(number as u32));
    }
}
