//! Changes the kernel's entries for processes and threads. See [`lockd_common::control`].

use aya::programs::{RawTracePoint, RawTracePointRunOptions, TestRun};
use lockd_common::control as request;
use lockd_common::futex::Futex;
use lockd_common::maps::{Image, LockId};

pub(super) const PROGRAM: &str = "control";

pub struct Control(pub(super) RawTracePoint);

impl Control {
    /// Puts a process in the map as `image`, or adds to the flags of the image that is there.
    pub fn watch(&self, image: Image, flags: u64) {
        self.run(request::WATCH, image, &[flags]);
    }

    pub fn keep_flags(&self, image: Image, flags: u64) {
        self.run(request::KEEP_FLAGS, image, &[flags]);
    }

    /// Returns whether the image was still in the map.
    pub fn unwatch(&self, image: Image) -> bool {
        self.run(request::UNWATCH, image, &[]) != 0
    }

    /// The arena's number, unless the image has ended, has the arena already, or has no room.
    pub fn add_arena(&self, image: Image, base: u64) -> Option<usize> {
        (self.run(request::ADD_ARENA, image, &[base]) as usize).checked_sub(1)
    }

    pub fn inherit_arena(&self, image: Image, base: u64) {
        self.run(request::INHERIT_ARENA, image, &[base]);
    }

    /// Returns whether the kernel took the daemon's word for it.
    pub fn assume_sleeping(&self, image: Image, tid: u32, futex: Futex) -> bool {
        self.run(request::ASSUME_SLEEPING, image, &[tid.into(), futex.0]) != 0
    }

    pub fn assume_waiting(&self, image: Image, tid: u32, lock: LockId, since: u64) {
        self.run(
            request::ASSUME_WAITING,
            image,
            &[tid.into(), lock.0.into(), since],
        );
    }

    pub fn forget_thread(&self, image: Image, tid: u32) {
        self.run(request::FORGET_THREAD, image, &[tid.into()]);
    }

    fn run(&self, request: u64, image: Image, values: &[u64]) -> u32 {
        let mut options = RawTracePointRunOptions::new();
        options.args[..3].copy_from_slice(&[request, image.pid, image.since]);
        options.args[3..][..values.len()].copy_from_slice(values);
        let result = self.0.test_run(options);
        result
            .inspect_err(|error| tracing::error!("cannot run the control program: {error}"))
            .map_or(0, |result| result.return_value)
    }
}
