//! The log, on stderr. It also carries what the kernel programs say through aya-log.

use std::fmt;

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

/// Logs at `level`, unless `LOCKD_LOG` names another.
pub fn init(level: LevelFilter) -> anyhow::Result<()> {
    let level = match std::env::var("LOCKD_LOG") {
        Ok(name) => name.parse().map_err(|_| {
            anyhow::anyhow!(
                "LOCKD_LOG is {name:?}; set it to off, error, warn, info, debug or trace"
            )
        })?,
        Err(_) => level,
    };
    // A target matches by prefix, so this takes in `lockd_ebpf`.
    let targets = Targets::new()
        .with_target("lockd", level)
        .with_default(level.min(LevelFilter::ERROR));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let lines = if stderr_is_journal() {
        lines.event_format(Journal).boxed()
    } else {
        lines.boxed()
    };
    Ok(tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .try_init()?)
}

/// The variable is inherited by programs whose stderr goes elsewhere, so it is compared.
fn stderr_is_journal() -> bool {
    rustix::fs::fstat(std::io::stderr()).is_ok_and(|stderr| {
        std::env::var("JOURNAL_STREAM") == Ok(format!("{}:{}", stderr.st_dev, stderr.st_ino))
    })
}

/// Each line starts with its syslog priority. The journal adds the time.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        text.lines()
            .try_for_each(|line| writeln!(writer, "<{priority}>{line}"))
    }
}
