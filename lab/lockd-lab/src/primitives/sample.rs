//! One timed run of one operation.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use crossbeam_utils::CachePadded;

use super::operation::Primitive;
use crate::crew;

pub struct Sample {
    pub nanoseconds: f64,
    pub success: Option<f64>,
}

impl Sample {
    /// Pins a thread to each of `cpus`. Fails if the word does not show what they did to it.
    pub fn take(primitive: Primitive, cpus: &[CoreId], length: Duration) -> Result<Self> {
        let word = CachePadded::new(AtomicU64::new(0));
        let finished = crew::run(cpus, [length], |_, &cpu, phase| {
            ensure!(
                core_affinity::set_for_current(cpu),
                "cannot pin a thread to CPU {}",
                cpu.id
            );
            let start = Instant::now();
            Ok(((primitive.repeat)(&word, phase), start.elapsed()))
        })?;

        let (mut operations, mut added, mut time) = (0, 0u64, Duration::ZERO);
        for result in finished.results {
            let (counts, elapsed) = result?;
            operations += counts.operations;
            added = added.wrapping_add(counts.added);
            time += elapsed;
        }
        ensure!(
            added == word.into_inner().into_inner(),
            "{} lost an update",
            primitive.name
        );
        Ok(Self {
            nanoseconds: time.as_nanos() as f64 / operations as f64,
            success: primitive.fallible.then(|| added as f64 / operations as f64),
        })
    }
}
