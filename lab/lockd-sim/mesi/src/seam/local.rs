//! Thread-local variables. All CPUs share one real thread, so `thread_local!` would give them one.

use std::ptr;
use std::rc::Rc;

use crate::scheduler::{is_running, world};

/// Declares a variable of which each simulated CPU has its own.
#[macro_export]
macro_rules! per_thread {
    (static $name:ident: $type:ty = $value:expr) => {
        static $name: $crate::seam::PerCpu<$type> = $crate::seam::PerCpu(|| $value);
    };
}

/// The key of such a variable, with the function that makes its first value.
pub struct PerCpu<T>(pub fn() -> T);

/// The simulation is over, and its variables are being dropped.
pub struct Ended;

impl<T: 'static> PerCpu<T> {
    /// Lends the running CPU's value, which lasts until the simulation ends.
    pub fn with<R>(&'static self, borrow: impl FnOnce(&T) -> R) -> R {
        let value = world(|world| {
            let slot = world.locals.entry((world.cpu, ptr::from_ref(self).addr()));
            Rc::clone(slot.or_insert_with(|| Rc::new(self.0())))
        });
        borrow(value.downcast_ref().expect("a key has one type"))
    }

    /// As [`with`](Self::with), in the form of a real thread-local variable.
    pub fn try_with<R>(&'static self, borrow: impl FnOnce(&T) -> R) -> Result<R, Ended> {
        is_running().then(|| self.with(borrow)).ok_or(Ended)
    }
}
