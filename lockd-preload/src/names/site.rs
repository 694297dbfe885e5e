//! Makes a name from a place in a loaded file.

use lockd_probe::{Class, Origin};

use super::table::{Source, Table};
use crate::arch::Caller;
use crate::loader::Module;
use crate::lock::{Lock, Mode};

/// Unoptimised, a `std::scoped_lock` or a `std::unique_lock` is four calls deep.
const MAX_WRAPPERS: usize = 6;

/// Classes by return address, so that a program that makes many locks spells each name once.
static SITES: Table<{ 1 << 13 }> = Table::new();

/// The call that a lock is named after.
pub struct Site {
    return_address: usize,
    module: Option<Module>,
}

impl Site {
    /// The nearest call that is not made by a thin wrapper.
    pub fn of(mut caller: Caller) -> Self {
        let mut module = Module::containing(caller.return_address());
        for _ in 0..MAX_WRAPPERS {
            let outer = module.as_ref().and_then(|inner| {
                let outer = caller.beyond_wrapper(inner)?;
                // glibc calls `main` and each thread's first function, and names neither.
                let module = Module::containing(outer.return_address())?;
                (!module.is_libc()).then_some((outer, Some(module)))
            });
            let Some(outer) = outer else { break };
            (caller, module) = outer;
        }
        Self {
            return_address: caller.return_address(),
            module,
        }
    }

    pub fn class(&self, mode: Mode) -> Class {
        let address = self.return_address;
        let key = Lock { address, mode };
        SITES.get(key).unwrap_or_else(|| {
            let class = self.module.as_ref().and_then(|module| {
                let offset = module.file_offset(address)?;
                Some(class_at(mode, module, offset, Origin::Code(address)))
            });
            SITES.insert(
                key,
                class.unwrap_or_else(|| unknown(mode)),
                Source::FirstUse,
            )
        })
    }
}

/// The class of a lock in `module`'s data.
pub fn global(lock: Lock, module: &Module) -> Class {
    let offset = module.link_time_address(lock.address);
    class_at(lock.mode, module, offset, Origin::Data(lock.address))
}

/// The class of locks that are used by code in no known file, such as a JIT compiler's.
fn unknown(mode: Mode) -> Class {
    Class::of(mode.kind(), b"unknown", Origin::Given)
}

fn class_at(mode: Mode, module: &Module, offset: usize, origin: Origin) -> Class {
    let digits = (0..=(offset | 1).ilog2() / 4)
        .rev()
        .map(|place| b"0123456789abcdef"[offset >> (4 * place) & 0xf]);
    let text = module.file_name().take(255).chain(*b"+0x").chain(digits);
    // The recorder pads a name with zeros, too.
    let mut name = [0; 255 + 3 + 16];
    for (place, byte) in name.iter_mut().zip(text) {
        *place = byte;
    }
    Class::of(mode.kind(), &name, origin)
}
