//! The ways to damage an arena.

use std::iter::{repeat, repeat_with};
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use lockd_common::arena::{
    CLASS_CELL, COUNTERS_CELL, Class, Counters, HEADER_CELLS, Live, MAX_CELLS, NAMED_AFTER_CODE,
    NAMED_AFTER_DATA, RECORD_CELL, mark,
};

use crate::arena::{Arena, Words, write};

pub fn commit(misdeed: &str, arena: &Arena) {
    let (header, mut random) = (arena.header(), Rng::with_seed(1));
    let mut noise = repeat_with(|| random.u64(..));
    match misdeed {
        "magic" => header.magic.store(0, Relaxed),
        "version" => header.version.store(99, Relaxed),
        "header" => {
            let directory = header.directory.iter().zip(noise);
            directory.for_each(|(word, value)| word.store(value, Relaxed));
            for word in [
                &header.pid,
                &header.cells,
                &header.enrolments,
                &header.dropped_nested,
                &header.capacity,
            ] {
                word.store(u64::MAX, Relaxed);
            }
        }
        "cells" => {
            // Each keeps its type, or it would merely be skipped.
            let cells = arena.cells().iter();
            cells.for_each(|cell| write(cell, 8, &mut noise));
        }
        "records" => arena.of_type(RECORD_CELL).for_each(|record| {
            // It stays its thread's, and names real classes, so that the kernel believes it.
            let marks = noise.by_ref().map(|word| mark(word, 1 + word as u16 % 2));
            write(record, offset_of!(Live, wait), marks);
            write(record, offset_of!(Live, wait.ended), [0]);
        }),
        "chains" => {
            let record = &arena.grow(1)[0];
            let address = record.as_ptr() as u64;
            write(record, 0, [RECORD_CELL, u64::MAX, address]);
            let chains = header.directory.iter();
            chains.for_each(|chain| chain.store(address, Relaxed));
            header.enrolments.fetch_add(1, Relaxed);
        }
        "counters" => arena.of_type(COUNTERS_CELL).for_each(|counters| {
            write(
                counters,
                offset_of!(Counters, acquisitions),
                repeat(u64::MAX),
            )
        }),
        // The rest is the path of a file to take the arena's place.
        _ if misdeed.starts_with('/') => arena.replace_with(misdeed),
        "names" => lie_about_names(arena),
        "deadlocks" => forge_deadlocks(arena),
        _ => panic!("{misdeed} is no misdeed"),
    }
}

fn lie_about_names(arena: &Arena) {
    let names: [(&[u8], u64); 7] = [
        // The neighbour's.
        (b"napping", 0),
        (b"x\"} 1\nlockd_forged{a=\"", 0),
        (b"\x1b[2J\\", 0),
        (&[0xff; 304], 0),
        (b"", 0),
        (b"data at no address", NAMED_AFTER_DATA),
        (b"code at no address", NAMED_AFTER_CODE),
    ];
    for (id, (name, flags)) in (100..).zip(names) {
        let [class, counters] = arena.grow(2) else {
            unreachable!()
        };
        write_text(class, offset_of!(Class, kind), b"mutex");
        write_text(class, offset_of!(Class, name), name);
        write(class, 8, [id, flags, u64::MAX]);
        write(class, 0, [CLASS_CELL]);
        write(counters, 0, [COUNTERS_CELL, id, 1000]);
    }
    let first = arena.of_type(CLASS_CELL).next().unwrap();
    write_text(first, offset_of!(Class, name), b"renamed");
}

fn write_text(cell: &Words, offset: usize, text: &[u8]) {
    let word = |bytes: &[u8]| std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0));
    write(
        cell,
        offset,
        text.chunks(8).map(word).map(u64::from_ne_bytes),
    );
}

/// Fills the arena with threads that have long waited for one lock, which all of them hold.
fn forge_deadlocks(arena: &Arena) {
    let (lock, free) = (
        mark(4096, 1),
        MAX_CELLS - HEADER_CELLS - arena.cells().len(),
    );
    for (tid, record) in (1 << 24..).zip(arena.grow(free)) {
        write(record, offset_of!(Live, wait), [lock, 1]);
        write(record, offset_of!(Live, held), repeat(lock));
        write(record, 0, [RECORD_CELL, tid]);
    }
}
