//! The page: one HTML document with its styles and scripts inside. Served, it polls the daemon;
//! saved, it shows the snapshot embedded in it.

use std::sync::LazyLock;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use lockd_common::buckets::BOUNDS_NS;
use sha2::{Digest, Sha256};

use super::json;
use crate::output::document::Document;

const STYLE: &str = concat!(
    include_str!("theme.css"),
    include_str!("layout.css"),
    include_str!("charts.css"),
);

/// The files share one scope, so that a saved page has nothing to import.
const SCRIPT: &str = concat!(
    include_str!("types.js"),
    include_str!("units.js"),
    include_str!("dom.js"),
    include_str!("key_frames.js"),
    include_str!("source.js"),
    include_str!("summary.js"),
    include_str!("services.js"),
    include_str!("time.js"),
    include_str!("findings.js"),
    include_str!("locks.js"),
    include_str!("histogram.js"),
    include_str!("flame.js"),
    include_str!("stalls.js"),
    include_str!("main.js"),
);

/// Only that style and that script apply, and the script can turn no text into markup.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         require-trusted-types-for 'script'"
    )
});

/// The Content-Security-Policy header. The page carries all of it that a `meta` element can.
pub fn policy() -> String {
    format!("{}; frame-ancestors 'none'", *POLICY)
}

pub fn live() -> String {
    document("null")
}

pub fn saved(snapshot: &Document) -> Result<String> {
    Ok(document(&json::embedded(snapshot)?))
}

fn document(snapshot: &str) -> String {
    format!(
        include_str!("index.html"),
        policy = *POLICY,
        style = STYLE,
        script = SCRIPT,
        bounds = format_args!("{BOUNDS_NS:?}"),
        snapshot = snapshot,
    )
}
