//! Recognises the functions and files of runtimes and libraries, without taking a program's own for them.
//!
//! A pattern stands for a whole name. In it, `*` is any text that neither begins nor ends inside a
//! word, and `#` is a version: any digits and dots.

use std::borrow::Cow;

/// What a compiler puts after a dot in the name of a part or a copy of a function.
const CLONES: [&str; 7] = [
    "cold",
    "part",
    "isra",
    "constprop",
    "llvm",
    "lto_priv",
    "localalias",
];

/// Whether one of the patterns stands for the name.
pub fn is_among(name: &str, patterns: &[impl AsRef<str>]) -> bool {
    (patterns.iter()).any(|pattern| fits(pattern.as_ref().as_bytes(), name.as_bytes(), 0))
}

/// Whether the pattern stands for the name from `at` on.
fn fits(mut pattern: &[u8], name: &[u8], mut at: usize) -> bool {
    while let Some((&first, rest)) = pattern.split_first() {
        match first {
            b'*' => {
                let mut ends = (at..=name.len()).filter(|&end| is_between_words(name, end));
                return is_between_words(name, at)
                    && (rest.is_empty() || ends.any(|end| fits(rest, name, end)));
            }
            b'#' => {
                let is_part = |byte: &&u8| byte.is_ascii_digit() || **byte == b'.';
                let longest = name[at..].iter().take(32).take_while(is_part).count();
                return (at..=at + longest).any(|end| fits(rest, name, end));
            }
            _ if name.get(at) == Some(&first) => (pattern, at) = (rest, at + 1),
            _ => return false,
        }
    }
    at == name.len()
}

/// A word is a letter, and the lower-case ones that follow it.
fn is_between_words(name: &[u8], at: usize) -> bool {
    let follows_letter = name[..at].last().is_some_and(u8::is_ascii_alphabetic);
    !(follows_letter && name.get(at).is_some_and(u8::is_ascii_lowercase))
}

/// As Go names a closure.
pub fn is_numbered(name: &str) -> bool {
    name.trim_start_matches("func").parse::<u32>().is_ok()
}

/// The words of a name, in lower case.
pub fn words(name: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    let mut before = ' ';
    for letter in name.chars() {
        let goes_on = before.is_ascii_alphabetic()
            && (letter.is_ascii_lowercase() || before.is_ascii_uppercase());
        match words.last_mut().filter(|_| goes_on) {
            _ if !letter.is_ascii_alphabetic() => {}
            Some(word) => word.push(letter.to_ascii_lowercase()),
            None => words.push(letter.to_ascii_lowercase().into()),
        }
        before = letter;
    }
    words
}

/// A function's own name, with its namespaces and its type. Generic arguments are left out, since they
/// name other people's types. So are a trait, a compiler's suffix and the marks of libc's private names.
pub fn of_function(function: &str) -> Cow<'_, str> {
    let name = function.split(" [clone").next().unwrap_or_default();
    let is_suffix = |&(dot, _): &(usize, &str)| {
        (name[dot + 1..].split('.').next()).is_some_and(|word| CLONES.contains(&word))
    };
    let suffix = name.match_indices('.').find(is_suffix);
    let name = suffix.map_or(name, |(dot, _)| &name[..dot]);
    let name = name.trim_start_matches("__GI_").trim_start_matches('_');
    if !name.contains('<') {
        return name.into();
    }
    let (mut path, mut depth) = (String::new(), 0usize);
    // Rust writes a method as `<Type>::method`, or `<Type as Trait>::method`.
    let mut rest = name.trim_start_matches('<');
    while let Some(character) = rest.chars().next() {
        match character {
            '-' if rest.starts_with("->") => rest = &rest[1..],
            '<' => depth += 1,
            '>' => depth = depth.saturating_sub(1),
            ' ' if depth == 0 && rest.starts_with(" as ") => depth = 1,
            _ if depth == 0 => path.push(character),
            _ => {}
        }
        rest = &rest[character.len_utf8()..];
    }
    path.trim_end_matches("::").replace("::::", "::").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_stands_for_whole_words() {
        for (pattern, name, others) in [
            ("join", "join", ["rejoin", "join_all"]),
            ("rayon::*", "rayon::join", ["crayon::draw", "rayons::a"]),
            ("libomp*", "libomp5.so", ["libompl.so", "mylibomp.so"]),
            ("*_lock*", "take_lock_slow", ["a_locksmith", "a_block"]),
            ("*ading.py", "ading.py", ["trading.py", "ading.pyc"]),
            ("libc-#.so", "libc-2.31.so", ["libc-client.so", "libc-2"]),
        ] {
            assert!(is_among(name, &[pattern]), "{name}");
            for other in others {
                assert!(!is_among(other, &[pattern]), "{other}");
            }
        }
    }

    #[test]
    fn a_function_goes_by_its_own_path() {
        for (function, path) in [
            ("__GI___pthread_mutex_lock.cold", "pthread_mutex_lock"),
            ("a::wait [clone .isra.0]", "a::wait"),
            ("Queue.partition", "Queue.partition"),
            ("std::Mutex<a::Join<b::Once>>::lock", "std::Mutex::lock"),
            ("<std::Mutex<fn() -> a::B>>::lock", "std::Mutex::lock"),
            ("<a::Guard<T> as core::Drop>::drop", "a::Guard::drop"),
            ("std::park::<é>::{closure#0}", "std::park::{closure#0}"),
            ("std::park::<a::B>", "std::park"),
        ] {
            assert_eq!(of_function(function), path);
        }
    }
}
