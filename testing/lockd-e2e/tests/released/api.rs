//! The libraries' public items and features. One rustdoc describes both trees.

use std::path::Path;
use std::process::Command;

use lockd_e2e::release::{self, Facts, assert_kept};
use public_api::PublicItem;
use public_api::tokens::Token;
use serde_json::Value;

use crate::output;

#[test]
fn lockd_sync_keeps_its_api_under_each_feature() {
    assert_api_kept("lockd-sync");
}

#[test]
fn lockd_probe_keeps_its_api() {
    assert_api_kept("lockd-probe");
}

fn assert_api_kept(package: &str) {
    let (released, today) = (Tree::new(release::cargo), Tree::new(lockd_e2e::cargo));
    let features = released.features(package);
    for feature in features.iter().map(String::as_str).chain([""]) {
        assert_kept(
            &format!("{package} with the features [{feature}]"),
            &released.api(package, feature),
            &today.api(package, feature),
        );
    }
    for default in released.default_features(package) {
        let kept = today.default_features(package).contains(&default);
        assert!(kept, "{default} is no longer a default of {package}");
    }
}

struct Tree {
    cargo: fn() -> Command,
    metadata: Value,
}

impl Tree {
    fn new(cargo: fn() -> Command) -> Self {
        let text = output(cargo().args(["metadata", "--no-deps", "--format-version=1"]));
        let metadata = serde_json::from_str(&text).unwrap();
        Self { cargo, metadata }
    }

    fn feature_table(&self, package: &str) -> &Value {
        let mut packages = self.metadata["packages"].as_array().unwrap().iter();
        &packages
            .find(|found| found["name"] == package)
            .expect(package)["features"]
    }

    fn features(&self, package: &str) -> Vec<String> {
        let names = self.feature_table(package).as_object().unwrap().keys();
        names.filter(|name| *name != "default").cloned().collect()
    }

    fn default_features(&self, package: &str) -> Vec<Value> {
        let defaults = self.feature_table(package)["default"].as_array();
        defaults.cloned().unwrap_or_default()
    }

    fn api(&self, package: &str, feature: &str) -> Facts {
        // Its own folder, since `RUSTC_BOOTSTRAP` makes some build scripts run again. Every set of
        // features has the same file name, so each gets a folder too.
        let target = Path::new(self.metadata["target_directory"].as_str().unwrap());
        let target = target.join(format!("api/{package}+{feature}"));
        output(
            (self.cargo)()
                .args(["rustdoc", "--quiet", "--locked", "--lib", "-p", package])
                .args(["--no-default-features", "--features", feature])
                .args(["-Zunstable-options", "--output-format=json"])
                .env("RUSTC_BOOTSTRAP", "1")
                .env(
                    "RUSTDOC",
                    Path::new(env!("CARGO")).with_file_name("rustdoc"),
                )
                .env("CARGO_TARGET_DIR", &target),
        );
        let json = target.join(format!("doc/{}.json", package.replace('-', "_")));
        let api = public_api::Builder::from_rustdoc_json(json)
            .omit_blanket_impls(true)
            .build()
            .expect("public-api reads this rustdoc's format; if not, update that crate");
        let is_module = |item: &&PublicItem| item.to_string().starts_with("pub mod ");
        let modules: Vec<_> = api.items().filter(is_module).map(PublicItem::id).collect();
        let in_module =
            |item: &PublicItem| item.parent_id().is_some_and(|id| modules.contains(&id));
        api.items()
            .map(|item| line(item, in_module(item)))
            // A promise of layout is a further fact of a type: it may be added, and not taken away.
            .flat_map(|line| [line.replace("#[repr(transparent)] ", ""), line])
            .collect()
    }
}

/// rustdoc names a type by the module that defines it, which may be private and is free to move. So
/// the only path that stays is the one by which a module exports the item.
fn line(item: &PublicItem, mut keep_path: bool) -> String {
    let (mut line, mut tokens) = (String::new(), item.tokens().peekable());
    while let Some(token) = tokens.next() {
        let is_module = matches!(token, Token::Identifier(_))
            && tokens.next_if(|next| next.text() == "::").is_some();
        if !is_module {
            line += token.text();
            keep_path &= !line.contains("::");
        } else if keep_path {
            line.extend([token.text(), "::"]);
        }
    }
    line
}
