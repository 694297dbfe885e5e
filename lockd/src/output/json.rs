//! A snapshot as JSON. Every name reads back exactly, but what a terminal or an HTML parser would
//! act on is written as a `\u` escape.

use std::fmt::Write;

use anyhow::Result;

use super::plain;
use crate::output::document::Document;

/// Indented, for a file or a terminal.
pub fn pretty(snapshot: &Document) -> Result<String> {
    Ok(escape(&serde_json::to_string_pretty(snapshot)?, &[]) + "\n")
}

/// On one line.
pub fn compact(snapshot: &Document) -> Result<String> {
    Ok(escape(&serde_json::to_string(snapshot)?, &[]))
}

/// For the inside of a `script` element, where only `<` means anything.
pub fn embedded(snapshot: &Document) -> Result<String> {
    Ok(escape(&serde_json::to_string(snapshot)?, &['<']))
}

/// serde_json has dealt with what is below a space. The rest can only be inside a string.
fn escape(json: &str, also: &[char]) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        let mut buffer = [0; 4];
        let alone = &*character.encode_utf8(&mut buffer);
        if also.contains(&character) || (character > '~' && plain::line(alone) != alone) {
            for unit in character.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        } else {
            escaped.push(character);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::example;

    #[test]
    fn names_are_inert_and_read_back_exactly() {
        let snapshot = example::named(example::HOSTILE);
        for form in [pretty, compact, embedded] {
            let json = form(&snapshot).unwrap();
            example::assert_inert(&json);
            assert_eq!(serde_json::from_str::<Document>(&json).unwrap(), snapshot);
        }
        assert!(!embedded(&snapshot).unwrap().contains('<'));
    }
}
