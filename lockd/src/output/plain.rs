//! Text from a snapshot, made fit to show.

use textwrap::core::display_width;

use crate::model::text;

/// One line that cannot steer a terminal. Text that is already so stays as it is.
pub fn line(text: &str) -> String {
    let clean = |part: &str| match part {
        "" => String::new(),
        _ => text::clean(part.as_bytes()),
    };
    text.split('\0').map(clean).collect::<Vec<_>>().join("\\0")
}

/// [`line`], in at most `columns` of a terminal. The middle goes, since names that are paths or
/// symbols differ at either end.
pub fn fit(text: &str, columns: usize) -> String {
    let text = line(text);
    if display_width(&text) <= columns {
        return text;
    }
    let Some(room) = columns.checked_sub(1) else {
        return String::new();
    };
    let head = take(text.chars(), room / 3);
    let tail = take(text.chars().rev(), room - room / 3);
    (head.iter().chain(&['…']).chain(tail.iter().rev())).collect()
}

fn take(characters: impl Iterator<Item = char>, columns: usize) -> Vec<char> {
    let mut used = 0;
    characters
        .take_while(|character| {
            used += display_width(character.encode_utf8(&mut [0; 4]));
            used <= columns
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_lost_and_cleaning_twice_changes_nothing() {
        for (raw, shown) in [("", ""), ("a\0b\n", "a\\0b\\n"), ("\u{9b}2J", "\\u{9b}2J")] {
            assert_eq!([line(raw), line(shown)], [shown, shown]);
        }
    }

    #[test]
    fn a_long_name_keeps_both_ends() {
        assert_eq!(fit("src/store/cache.rs:41", 16), "src/s…ache.rs:41");
        assert_eq!(fit("队列队列队列", 7), "队…队列");
        assert_eq!([fit("ab", 0), fit("ab", 1), fit("ab", 2)], ["", "…", "ab"]);
    }
}
