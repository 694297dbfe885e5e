//! A flame graph as SVG, drawn by inferno.

use anyhow::Result;
use inferno::flamegraph::{self, Options};

use super::folded;
use super::profile::Side;
use crate::output::document::Document;

/// inferno's zoom and search are inline scripts. The sandbox keeps them out of the daemon's origin.
pub const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; \
    style-src 'unsafe-inline'; sandbox allow-scripts allow-modals";

/// inferno takes no stacks for an error.
const EMPTY: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="400" height="40"><text x="10" y="25" font-family="sans-serif">No thread has waited for a lock.</text></svg>"#;

pub fn render(snapshot: &Document, side: Side) -> Result<Vec<u8>> {
    // XML has no way to write these two.
    let stacks = folded::render(snapshot, side).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    if stacks.is_empty() {
        return Ok(EMPTY.into());
    }
    let mut options = Options::default();
    options.title = side.title().into();
    options.count_name = "ns".into();
    options.deterministic = true;
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, stacks.lines(), &mut svg)?;
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::example;

    #[test]
    fn names_are_text_and_the_total_is_the_time_lost() {
        let svg = render(&example::named(example::HOSTILE), Side::Holders).unwrap();
        let svg = String::from_utf8(svg).unwrap();
        example::assert_inert(&svg);
        assert!(svg.contains("<title>&lt;/script&gt;"));
        assert!(svg.contains("all (2,000,000,000 ns, 100%)"));
    }

    #[test]
    fn no_waiting_is_no_error() {
        let svg = render(&Document::default(), Side::Holders).unwrap();
        assert_eq!(svg, EMPTY.as_bytes());
    }
}
