//! Sees to it that a survey starts at the instant that was chosen for it.
//!
//! A thread that queues for a CPU gets one as another falls asleep, and so finds more sleepers than there are.

/// A thread whose surveys take longer has no real-time priority, since it would keep others waiting.
const LONGEST_NS: u64 = 10_000_000;
/// From Linux 6.12, a thread that asks for a short slice preempts others. That takes no privilege.
const SHORTEST_SLICE_NS: u64 = 100_000;

/// That of the current thread.
#[derive(Default)]
pub(super) struct Priority {
    wants_real_time: Option<bool>,
}

impl Priority {
    /// `cost_ns` is that of a survey.
    pub fn fit(&mut self, cost_ns: u64) {
        let wants = cost_ns < LONGEST_NS;
        if self.wants_real_time.replace(wants) != Some(wants)
            && !(wants && set(libc::SCHED_FIFO, 1, 0))
        {
            set(libc::SCHED_OTHER, 0, SHORTEST_SLICE_NS);
            // With slack, its timer would be fired together with those of the threads that it looks at.
            let _ = rustix::thread::set_current_timer_slack(1.try_into().ok());
        }
    }
}

fn set(policy: libc::c_int, sched_priority: u32, sched_runtime: u64) -> bool {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        sched_flags: 0,
        sched_nice: rustix::process::getpriority_process(None).unwrap_or(0),
        sched_priority,
        sched_runtime,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the call only reads the attributes.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}
