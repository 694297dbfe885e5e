//! Counts what a new Go process did before it had probes, even if the daemon never saw it run.

use lockd_common::sources::go::End;

use super::Go;
use crate::model::Fact;
use crate::model::clock::{self, SECOND};
use crate::model::losses::Reason;
use crate::sources::context::Context;

pub static PROBED_LATE: Reason = Reason::harmful(
    "go_probed_late",
    "Times that a Go process ran before lockd could see its locks",
    "Waits that had ended by then are missing.",
);
pub static TOO_BRIEF: Reason = Reason::harmful(
    "go_too_brief",
    "Go commands that were too brief to see, and too many to pass over",
    "Much of their waiting is missing; give each more work, or run them in a row under `lockd run`.",
)
.hiding_waits();

impl Go {
    /// The image has ended, or is let go. Counts what it did before it had probes.
    pub(super) fn count_late_start(&mut self, cx: &mut Context) -> Option<()> {
        let (image, end) = (cx.image(), self.ends.get(cx.image()));
        if end.is_some() {
            self.ends.remove(image);
            self.kernel.states.remove(image);
        }
        self.started.contains(&image).then_some(())?;
        let (probed_since, is_counted) = match self.images.get(&image) {
            Some((process, _)) => {
                process.program.sites?;
                (process.probed_since, process.is_counted_late)
            }
            None => (self.probed_since_of_stranger(cx, end?)?, false),
        };
        let ended = end.map_or_else(clock::now, |end| end.at);
        let unprobed_until = probed_since.map_or(ended, |since| since.min(ended));
        let unprobed_ns = unprobed_until.checked_sub(image.since)?;
        cx.say(Fact::Dropped(&PROBED_LATE, (!is_counted).into()));
        let (life, weight) = ((image.since, ended), end.map_or(1, |end| end.weight));
        if (self.missed).add(&cx.target.service, life, unprobed_ns.saturating_mul(weight)) {
            cx.say(Fact::Dropped(&TOO_BRIEF, 1));
        }
        Some(())
    }

    /// For a Go process that only the kernel programs have known to be one: when it had probes,
    /// if it did. `None` if it has lost nothing to a late start.
    fn probed_since_of_stranger(&mut self, cx: &Context, end: End) -> Option<Option<u64>> {
        let since = cx.image().since;
        // Its version has been refused, and named.
        if end.at > since + SECOND && cx.target.unseen.iter().any(|unseen| unseen.is_runtime) {
            return None;
        }
        let probes = self.commands.probes(end.file);
        let lasted = probes.filter(|probes| probes.lifted().is_none_or(|(_, at)| at > end.at));
        let probed_since = lasted.and_then(|probes| probes.on_since());
        if let Some(program) = self.commands.program(end.file) {
            program.sites?;
            (self.commands).note_start(&program, since, &self.kernel.uprobes);
        }
        Some(probed_since)
    }
}
