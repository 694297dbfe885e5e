//! How soon and how fast the daemon answers a scrape.

use std::time::Instant;

use anyhow::Result;

use super::Run;
use crate::daemon::Daemon;
use crate::many::Many;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};

const SMALL: &str = "1,000 locks";
const LARGE: &str = "10,000 locks";

/// Each size has a daemon of its own, and they are scraped in turn.
pub fn sizes(run: &Run, sheet: &mut Sheet) -> Result<()> {
    const TIME: &str = "ms per scrape";
    let watch = |case, locks| -> Result<_> {
        let many = Many::start(locks)?;
        let daemon = Daemon::of(&many.job)?;
        many.first_useful_scrape(&daemon)?;
        Ok((case, daemon, many))
    };
    let (small, large) = (watch(SMALL, 1000)?, watch(LARGE, 10_000)?);
    for (case, daemon, many) in interleave(&[&small, &large], run.rounds) {
        let (time, bytes) = many.scrape(daemon)?;
        sheet.add(case, TIME, time.as_secs_f64() * 1e3);
        sheet.add(case, "MB", bytes as f64 / 1e6);
    }
    sheet.judge(SMALL, TIME, Bound::AtMost(100.0));
    sheet.compare([LARGE, SMALL], TIME, Bound::AtMost(10.0));
    Ok(())
}

/// From starting the daemon to the end of a scrape that shows every lock of a running process.
pub fn first(run: &Run, sheet: &mut Sheet) -> Result<()> {
    const TIME: &str = "ms to the first scrape";
    let many = Many::start(1000)?;
    for case in interleave(&[SMALL], run.rounds) {
        let start = Instant::now();
        let daemon = Daemon::of(&many.job)?;
        let serving = start.elapsed();
        many.first_useful_scrape(&daemon)?;
        let useful = start.elapsed();
        sheet.add(case, "ms to serve", serving.as_secs_f64() * 1e3);
        sheet.add(case, TIME, useful.as_secs_f64() * 1e3);
    }
    sheet.judge(SMALL, TIME, Bound::AtMost(1000.0));
    Ok(())
}
