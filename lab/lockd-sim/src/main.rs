//! The command line of the cache model.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser};
use lockd_lab::folder::Folder;
use lockd_sim::output::Results;
use lockd_sim::{LOCKS, MAX_CPUS, Setup};

#[derive(Parser)]
#[command(version, about, long_about = None)]
struct Flags {
    /// The locks, separated by commas [default: all]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(LOCKS.iter().map(|lock| lock.name)))]
    lock: Vec<String>,
    /// The sizes of the machines, separated by commas
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "1,2,4,8,16,32,64,128,256"
    )]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_CPUS as u64))]
    cpus: Vec<usize>,
    /// Compare lock elision with the plain lock instead, and only print that
    #[arg(long, conflicts_with_all = ["lock", "out"])]
    elision: bool,
    #[command(flatten)]
    setup: Setup,
    /// Where to write coherence.txt, coherence.json and coherence.svg
    #[arg(long, value_name = "FOLDER", default_value = "target/simulated")]
    out: PathBuf,
}

fn main() -> ExitCode {
    lockd_lab::exit::print(run(Flags::parse()))
}

fn run(mut flags: Flags) -> Result<String> {
    flags.cpus.sort_unstable();
    flags.cpus.dedup();
    if flags.elision {
        return lockd_sim::elision::table(&flags.cpus, flags.setup);
    }
    let folder = Folder::create(&flags.out)?;

    let mut points = Vec::new();
    for lock in LOCKS {
        if flags.lock.is_empty() || flags.lock.iter().any(|name| name == lock.name) {
            for &cpus in &flags.cpus {
                points.push(lock.measure(cpus, flags.setup)?);
            }
        }
    }
    let results = Results::new(flags.setup, points);
    let tables = results.tables();
    folder.write("coherence.txt", &tables)?;
    folder.write("coherence.json", &serde_json::to_string_pretty(&results)?)?;
    folder.write("coherence.svg", &results.plot()?)?;
    eprintln!("The tables, JSON and plot are in {}.", flags.out.display());
    Ok(tables)
}
