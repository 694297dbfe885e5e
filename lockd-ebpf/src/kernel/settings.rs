//! What the daemon has told the programs. It is read-only, so the verifier drops what it turns off.

use aya_ebpf::Global;
use lockd_common::settings::Settings;

#[unsafe(no_mangle)]
// SAFETY: zeros are valid settings.
pub static SETTINGS: Global<Settings> = Global::new(unsafe { core::mem::zeroed() });

/// One field of the settings. The read is volatile, since the daemon replaces the zeros above.
macro_rules! setting {
    ($($path:tt)+) => {
        // SAFETY: `Global` is transparent.
        unsafe { (&raw const (*(&raw const $crate::kernel::settings::SETTINGS).cast::<lockd_common::settings::Settings>()).$($path)+).read_volatile() }
    };
}
pub(crate) use setting;
