//! Runs a program that changes the kernel's entries. See [`lockd_common::control`].

use aya::programs::{RawTracePoint, RawTracePointRunOptions, TestRun};
use lockd_common::process::Image;

pub struct Control(pub(super) RawTracePoint);

impl Control {
    /// Returns the program's result, which is zero if the image has ended.
    pub fn request(&self, request: u64, image: Image, values: &[u64]) -> u32 {
        let mut options = RawTracePointRunOptions::new();
        options.args[..3].copy_from_slice(&[request, image.pid, image.since]);
        options.args[3..][..values.len()].copy_from_slice(values);
        let result = self.0.test_run(options);
        result
            .inspect_err(|error| tracing::error!("cannot run the control program: {error}"))
            .map_or(0, |result| result.return_value)
    }
}
