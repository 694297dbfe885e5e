//! The points as tables, JSON and a plot. Each says that it is simulated.

use anyhow::Result;
use lockd_lab::plot::{Plot, Scale, Series};
use lockd_lab::table::table;
use serde::Serialize;

use crate::{Point, Setup};

/// The points of every lock on the same machines, lock by lock.
#[derive(Debug, Serialize)]
pub struct Results {
    simulated: bool,
    setup: Setup,
    points: Vec<Point>,
}

impl Results {
    /// `points` holds each lock's points together, in the same order of CPUs.
    pub fn new(setup: Setup, points: Vec<Point>) -> Self {
        Self {
            simulated: true,
            setup,
            points,
        }
    }

    fn by_lock(&self) -> impl Iterator<Item = &[Point]> {
        self.points.chunk_by(|one, next| one.lock == next.lock)
    }

    fn conditions(&self) -> String {
        let setup = self.setup;
        format!(
            "MESI caches on one bus. Transaction {} ns, pause {} ns, hold {} ns, think {} ns.",
            setup.bus_ns, setup.pause_ns, setup.hold_ns, setup.think_ns
        )
    }

    fn table(&self, title: &str, show: fn(&Point) -> String) -> String {
        let machines = self.by_lock().next().unwrap_or_default();
        let cpus: Vec<_> = machines
            .iter()
            .map(|point| point.cpus.to_string())
            .collect();
        let header = ["CPUs"].into_iter().chain(cpus.iter().map(String::as_str));
        let rows = self.by_lock().map(|points| {
            let name = points[0].lock.to_owned();
            [name].into_iter().chain(points.iter().map(show)).collect()
        });
        format!("Simulated {title}\n{}", table(header, 1, rows))
    }

    /// A row for each lock and a column for each machine.
    pub fn tables(&self) -> String {
        [
            self.conditions(),
            self.table("bus transactions per acquisition", |point| {
                format!("{:.1}", point.transactions)
            }),
            self.table("nanoseconds per acquisition", |point| {
                format!("{:.0}", point.nanoseconds)
            }),
            self.table("fairness", |point| format!("{:.2}", point.fairness)),
        ]
        .join("\n\n")
    }

    /// The traffic, as SVG.
    pub fn plot(&self) -> Result<String> {
        let series = |points: &[Point]| Series {
            name: points[0].lock,
            points: points
                .iter()
                .map(|point| (point.cpus as u32, point.transactions))
                .collect(),
        };
        let plot = Plot {
            title: "Coherence traffic per acquisition (simulated)",
            subtitle: &self.conditions(),
            x: "simulated CPUs",
            y: "bus transactions",
            scale: Scale::Logarithmic,
            label: |count| count.to_string(),
        };
        plot.svg(&self.by_lock().map(series).collect::<Vec<_>>())
    }
}
