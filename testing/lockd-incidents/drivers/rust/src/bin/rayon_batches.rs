//! Batches of a parallel iterator on rayon's pool, with pauses between them.

use std::hint::black_box;
use std::time::Instant;

use rayon::prelude::*;
use rayon::{ThreadPoolBuildError, ThreadPoolBuilder};

fn main() -> Result<(), ThreadPoolBuildError> {
    ThreadPoolBuilder::new().num_threads(4).build_global()?;
    let end = Instant::now() + load::DURATION;
    while Instant::now() < end {
        let roots = (0..10_000_000).into_par_iter().map(|n| f64::from(n).sqrt());
        black_box(roots.sum::<f64>());
        load::sleep_ms(50);
    }
    load::print_no_truth();
    Ok(())
}
