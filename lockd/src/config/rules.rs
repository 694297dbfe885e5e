//! The `[[rules]]` of a file, and those that are built in.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::values::checked;
use crate::model::Guards;
use crate::model::rules::{Origin, Rule, RuledLock};
use crate::model::text::mask;

const BUILT_IN: [(Origin, &str); 3] = [
    (
        Origin::Database,
        include_str!("../sources/rules/databases.toml"),
    ),
    (
        Origin::Library,
        include_str!("../sources/rules/libraries.toml"),
    ),
    (
        Origin::Platform,
        include_str!("../sources/rules/platform.toml"),
    ),
];
const MOST_RULES: usize = 256;
const MOST_NAME_BYTES: usize = 300;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct Table {
    #[serde(deserialize_with = "patterns")]
    function: Vec<String>,
    #[serde(default, deserialize_with = "libc_functions")]
    via: Vec<String>,
    #[serde(default, deserialize_with = "file_names")]
    module: Vec<String>,
    #[serde(default, deserialize_with = "name")]
    lock: Option<String>,
    #[serde(default, deserialize_with = "name")]
    pool: Option<String>,
    #[serde(default, deserialize_with = "name")]
    work: Option<String>,
    #[serde(default)]
    idle: bool,
    #[serde(default)]
    direct: bool,
    #[serde(default, deserialize_with = "patterns")]
    holder: Vec<String>,
    #[serde(default)]
    only_if_stuck: bool,
    #[serde(default, deserialize_with = "kind")]
    kind: Option<String>,
    cure: Option<String>,
    #[serde(default)]
    many: bool,
}

struct Checked(Rule);

/// By hand, so that a mistake gets the line of its own table.
impl<'de> Deserialize<'de> for Checked {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> serde::de::Visitor<'de> for Visitor {
            type Value = Checked;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a table, which starts with the line [[rules]]")
            }

            fn visit_map<A: serde::de::MapAccess<'de>>(self, map: A) -> Result<Checked, A::Error> {
                let table = Table::deserialize(serde::de::value::MapAccessDeserializer::new(map))?;
                table.check().map(Checked).map_err(A::Error::custom)
            }
        }
        input.deserialize_map(Visitor)
    }
}

impl Table {
    fn check(self) -> Result<Rule, &'static str> {
        let names = [
            (self.lock, Guards::Data, "rule"),
            (self.pool, Guards::Pool, "pool"),
            (self.work, Guards::Work, "shared_work"),
        ];
        let mut names = Vec::from_iter(
            (names.into_iter()).filter_map(|(name, guards, kind)| Some((name?, guards, kind))),
        );
        let has_more = self.many || self.only_if_stuck || !self.holder.is_empty();
        if names.len() + usize::from(self.idle) != 1 {
            return Err("give it either a name, under one of lock, pool and work, or idle = true");
        } else if self.idle && (self.kind.is_some() || self.cure.is_some() || has_more) {
            return Err(
                "an idle wait has no kind, cure, many, holder or only_if_stuck; remove that",
            );
        }
        // They are compared with masked names.
        let masked =
            |names: &[String]| Vec::from_iter(names.iter().map(|name| mask::function(name)));
        let lock = names.pop().map(|(name, guards, kind)| RuledLock {
            name,
            kind: self.kind.unwrap_or_else(|| kind.into()),
            guards,
            holders: masked(&self.holder),
            only_if_stuck: self.only_if_stuck,
            cure: self
                .cure
                .map(|cure| Vec::from_iter(cure.split_whitespace()).join(" ").into()),
            is_many: self.many,
        });
        Ok(Rule {
            functions: masked(&self.function),
            via: self.via,
            modules: Vec::from_iter(self.module.iter().map(|name| mask::code(name))),
            lock,
            is_direct: self.direct,
            origin: Origin::User,
            has_matched: Default::default(),
        })
    }
}

pub fn list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Rule>, D::Error> {
    let rules = Vec::<Checked>::deserialize(input)?;
    if rules.len() > MOST_RULES {
        return Err(D::Error::custom(format!(
            "there may be at most {MOST_RULES}; one rule can list several functions"
        )));
    }
    Ok(rules.into_iter().map(|rule| rule.0).collect())
}

pub fn built_in() -> impl Iterator<Item = Rule> {
    BUILT_IN.into_iter().flat_map(|(origin, text)| {
        let rules = super::parse::parse(text).expect("a test parses them").rules;
        rules.into_iter().map(move |rule| Rule { origin, ..rule })
    })
}

fn is_plain(text: &str) -> bool {
    !text.trim().is_empty() && !text.contains(char::is_control)
}

fn patterns<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let wanted = "a name such as \"pool_wait\", the start of one such as \"Pool::wait*\", or a list of those";
    checked(input, wanted, |value| {
        let pattern = |value: &Value| {
            let start = value.as_str()?.strip_suffix('*').or(value.as_str())?;
            (is_plain(start) && !start.starts_with('*')).then(|| value.as_str().map(Into::into))?
        };
        let values = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        values
            .iter()
            .map(pattern)
            .collect::<Option<Vec<_>>>()
            .filter(|patterns| !patterns.is_empty())
    })
}

/// Also as a stack or a manual spells them, such as `__GI___sem_wait` or `poll(), select()`.
fn libc_functions<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let written = patterns(input)?;
    let names = written.iter().flat_map(|list| list.split(',')).map(|name| {
        let name = name.trim().trim_end_matches("()");
        name.trim_start_matches("__GI_")
            .trim_start_matches('_')
            .to_owned()
    });
    let names = Vec::from_iter(names);
    for name in &names {
        let start = name.strip_suffix('*').unwrap_or(name);
        if !(start.chars()).all(|c| c.is_ascii_alphanumeric() || "_.@$/(*)".contains(c)) {
            tracing::warn!(
                "via = {name:?} can match no function of libc's or a runtime's; give a name, or the start of one and then *"
            );
        }
    }
    Ok(names)
}

/// A path stands for its last part, since a rule sees no more.
fn file_names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let name = |pattern: String| match pattern.rsplit_once('/') {
        Some((_, name)) if !name.is_empty() && !name.starts_with('*') => name.into(),
        _ => pattern,
    };
    Ok(patterns(input)?.into_iter().map(name).collect())
}

fn name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    checked(
        input,
        "a short name on one line, such as \"connection pool\"",
        |value| {
            value
                .as_str()
                .filter(|name| is_plain(name) && name.len() <= MOST_NAME_BYTES)
                .map(|name| Some(name.into()))
        },
    )
}

fn kind<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    checked(
        input,
        "a word of your own in lower case, such as \"pool_slot\"",
        |value| {
            let is_word = |kind: &&str| {
                (1..=40).contains(&kind.len())
                    && kind
                        .bytes()
                        .all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_'))
            };
            let kind = value
                .as_str()
                .filter(is_word)
                .filter(|kind| !["unclassified", "other"].contains(kind));
            kind.map(|kind| Some(kind.into()))
        },
    )
}

#[cfg(test)]
mod tests {
    use super::super::parse::parse;
    use crate::model::text::mask;

    #[test]
    fn the_built_in_rules_parse() {
        assert!(super::built_in().any(|rule| rule.functions[0].starts_with("sqlite3")));
    }

    #[test]
    fn via_and_module_may_be_written_as_other_tools_show_them() {
        let rule =
            |rest| parse(&format!("[[rules]]\nfunction = 'f'\nidle = true\n{rest}")).unwrap();
        assert_eq!(
            rule("via = '__GI___sem_wait, poll()'\nmodule = '/usr/lib/libpool.so*'"),
            rule("via = ['sem_wait', 'poll']\nmodule = 'libpool.so*'")
        );
    }

    #[test]
    fn a_rule_for_a_file_with_a_generated_name_matches_that_name_as_it_is_shown() {
        let file = "libpool-9f86d081884c7d65.so";
        let text = format!(
            "[[rules]]\nfunction = '{file}+0x1a2b3c4d5e6f'\nmodule = '{file}*'\nidle = true"
        );
        let (rule, shown) = (&parse(&text).unwrap().rules[0], mask::code(file));
        assert_eq!(shown, "libpool-*.so");
        assert!(rule.applies_in(&shown) && !rule.applies_in("libpool-2.so"));
        assert_eq!(rule.functions, ["libpool-*.so+0x1a2b3c4d5e6f"]);
    }

    #[test]
    fn a_mistake_has_its_line() {
        let good = "[[rules]]\nfunction = 'f'\nlock = 'a'\n\n[[rules]]\n";
        for (rest, line, words) in [
            ("function = 'g'", 5, "either a name"),
            (
                "function = 'g'\nidle = true\nlock = 'b'",
                5,
                "either a name",
            ),
            ("lock = 'b'", 5, "function"),
            ("lock = 'b'\nfunction = '*'", 7, "pool_wait"),
            ("function = []\nidle = true", 6, "a list"),
            ("function = 'g'\nlok = 'b'", 7, "unknown key"),
            (
                "function = 'g'\nlock = 'b'\nkind = 'other'",
                8,
                "of your own",
            ),
        ] {
            let mistake = parse(&format!("{good}{rest}")).unwrap_err();
            assert!(
                mistake.line == line && mistake.problem.contains(words),
                "{rest}: {mistake}"
            );
        }
    }
}
