//! A hypervisor can stop a holder's virtual CPU. No switch shows that, so the holder seems to run.

use crate::model::units::duration;
use crate::model::{Finding, Problem};

/// `share` of the time that the host's CPUs wanted to run was stolen.
pub fn add_to(finding: &mut Finding, share: f64) {
    if matches!(
        finding.problem,
        Problem::Contention | Problem::LongHold | Problem::SpinLoop
    ) {
        finding.evidence.push(format!(
            "The hypervisor stole {:.0}% of this machine's CPU time, which may explain about {} of this. That is an estimate.",
            100.0 * share,
            duration(share * finding.seconds_lost)
        ));
        finding.cure += " Dedicated CPUs, or a less crowded host, would also help.";
    }
}
