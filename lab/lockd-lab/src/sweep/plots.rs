//! A sweep as plots.

use anyhow::Result;

use super::{Cell, Sweep};
use crate::folder::Folder;
use crate::plot::Scale::{self, Linear, Logarithmic};
use crate::plot::{Plot, Series};
use crate::units::{count, time};

/// Writes every plot, even one without data, so that none is left over from an earlier sweep.
pub fn write(sweep: &Sweep, folder: &Folder<'_>) -> Result<()> {
    let draw = |file, title, y, (scale, label): (Scale, _), figure: fn(&Cell) -> Option<f64>| {
        let line = |cells: &[Cell]| Series {
            name: cells[0].lock,
            points: cells
                .iter()
                .filter_map(|cell| Some((cell.threads.into(), figure(cell)?)))
                .collect(),
        };
        let by_lock = sweep.cells.chunk_by(|one, next| one.lock == next.lock);
        let series: Vec<_> = by_lock.map(line).collect();
        let subtitle = match series.iter().all(|series| series.points.is_empty()) {
            true => "Unknown. sweep.txt says how to measure it.".into(),
            false => sweep.conditions(),
        };
        let plot = Plot {
            title,
            subtitle: &subtitle,
            x: "threads",
            y,
            scale,
            label,
        };
        folder.write(file, &plot.svg(&series)?)
    };
    draw(
        "throughput.svg",
        "Throughput",
        "operations per second",
        (Linear, count),
        |cell| Some(cell.throughput.median),
    )?;
    draw(
        "tail-wait.svg",
        "Tail wait",
        "99.9th percentile",
        (Logarithmic, time),
        |cell| Some(cell.p999_wait_seconds.median),
    )?;
    draw(
        "worst-wait.svg",
        "Worst wait",
        "longest wait of a run",
        (Logarithmic, time),
        |cell| Some(cell.worst_wait_seconds.median),
    )?;
    draw(
        "fairness.svg",
        "Fairness",
        "Jain's index (1 is even)",
        (Linear, count),
        |cell| Some(cell.fairness.median),
    )?;
    draw(
        "wasted-spin.svg",
        "Spin wasted on a thread that is not running",
        "CPUs",
        (Linear, count),
        |cell| cell.wasted_spin_cpus,
    )
}
