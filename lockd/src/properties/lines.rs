//! Names, and the lines of `/proc`.

use proptest::prelude::*;

use super::{is_safe, seeded};
use crate::model::text::clean;
use crate::process::service::ServiceFrom;
use crate::process::symbols::demangle;

/// Any string of these pieces.
fn made_of(pieces: &'static [&str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces), 0..most).prop_map(|pieces| pieces.concat())
}

const AWKWARD: &[&str] = &["a", "é", "\n", "\x1b[", "\u{85}", "\u{202e}", "\\", "\""];
#[rustfmt::skip]
const MANGLED: &[&str] = &[
    "N", "E", "I", "S_", "S0_", "T_", "P", "F", "v", "C", "B_", "3foo", "5$u1b$", "4$ua$", "@", "9",
];
#[rustfmt::skip]
const CGROUP: &[&str] = &[
    "0::", "/", "\n", ":", "-", "é", "\x1b", ".service", ".scope", "lxc.payload.",
    "0123456789abcdef0123456789abcdef",
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_name_comes_out_safe_and_then_stays_the_same(
        bytes in prop_oneof![any::<Vec<u8>>(), made_of(AWKWARD, 9).prop_map(String::into_bytes)],
    ) {
        let name = clean(&bytes);
        prop_assert!(is_safe(&name), "{name:?}");
        prop_assert_eq!(clean(name.as_bytes()), name);
    }

    #[test]
    fn any_symbol_comes_out_safe_and_short(
        scheme in prop::sample::select(&["_Z", "_ZN", "_R", "_RN"][..]),
        rest in prop_oneof![made_of(MANGLED, 4), made_of(MANGLED, 200)],
    ) {
        let name = demangle(format!("{scheme}{rest}E").as_bytes());
        prop_assert!(is_safe(&name) && name.len() <= 4096, "{name:?}");
    }

    #[test]
    fn a_service_is_safe_and_comes_from_the_innermost_cgroup(noise in made_of(CGROUP, 16)) {
        for from in [ServiceFrom::Unit, ServiceFrom::Container] {
            prop_assert!(from.in_cgroups(&noise).is_none_or(|name| is_safe(&name)));
        }
        let found = ServiceFrom::Unit.in_cgroups(&format!("{noise}\n0::/a.service/b.scope/c\n"));
        prop_assert_eq!(found.as_deref(), Some("b.scope"));
    }
}
