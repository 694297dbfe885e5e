//! std's mutex under the profiler hotpath.

use std::ops::DerefMut;

use crossbeam_utils::CachePadded;

use crate::contender::Contender;
use crate::rust::Counter;

pub fn contender(name: &str) -> Option<Box<dyn Contender>> {
    let lock = || hotpath::mutex!(std::sync::Mutex::new(0_u64));
    (name == "hotpath").then(|| Box::new(CachePadded::new(lock())) as _)
}

impl Counter for hotpath::wrap::std::sync::Mutex<u64> {
    #[inline(always)]
    fn acquire(&self) -> impl DerefMut<Target = u64> {
        self.lock().unwrap()
    }

    fn read(&mut self) -> u64 {
        *self.get_mut().unwrap()
    }
}
