//! The verdicts on what the census has observed of real programs. `recorded/expected.txt` has what is true of each.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;

use super::judge::{self, Site};
use super::lending;
use super::observed::Observed;
use super::prior::Prior;
use super::verdict::Verdict;
use crate::config::Config;

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src/sites/recorded")
}

/// The words of each line, with the observations that its first names.
fn cases() -> Vec<(Vec<String>, Observed)> {
    let text = fs::read_to_string(folder().join("expected.txt")).unwrap();
    let load = |line: &str| {
        let words = Vec::from_iter(line.split_whitespace().map(String::from));
        let file = File::open(folder().join(format!("{}.json.gz", words[0]))).unwrap();
        let text = std::io::read_to_string(GzDecoder::new(file)).unwrap();
        (words, serde_json::from_str(&text).unwrap())
    };
    let cases = Vec::from_iter(text.lines().filter(|line| !line.starts_with('#')).map(load));
    assert_eq!(
        cases.len() + 1,
        fs::read_dir(folder()).unwrap().count(),
        "a file has no line"
    );
    cases
}

/// The sites that are not plainly idle, the one with the most waiting first.
fn troubles(observed: &Observed, built_in_rules: bool) -> Vec<Site> {
    let config = Config {
        built_in_rules,
        ..Config::default()
    };
    let rules = config.settings().rules;
    let priors = Vec::from_iter(observed.paths.iter().map(|path| Prior::of(path, &rules)));
    let waiting = |site: &Site| {
        observed
            .moments
            .iter()
            .map(|moment| moment.count(&site.paths))
            .sum::<f64>()
    };
    let mut sites = judge::all(observed, &priors);
    sites.retain(|site| {
        !matches!(site.verdict, Verdict::Idle | Verdict::Answer)
            && waiting(site) > 0.05 * observed.moments.len() as f64
    });
    sites.sort_by(|a, b| waiting(b).total_cmp(&waiting(a)));
    sites
}

/// The share of the blame that is on stacks with this in a function's name.
fn blame_on(observed: &Observed, site: &Site, function: &str) -> f64 {
    let shares = lending::share_out(observed, site, u64::MAX, &mut 0);
    let has_it = |id: usize| {
        observed.paths[id]
            .steps
            .iter()
            .any(|step| step.function.contains(function))
    };
    let blamed = shares.blame.iter().filter(|(id, _)| id.is_some_and(has_it));
    blamed.map(|(_, ns)| ns).sum::<f64>() / shares.waiting_ns
}

fn check(built_in_rules: bool) {
    let mut wrong = Vec::new();
    for (words, observed) in cases() {
        let sites = troubles(&observed, built_in_rules);
        let verdict = sites.first().map(|site| &site.verdict);
        let is_right = match (&words[1..], verdict) {
            ([clear], None) => clear == "clear",
            ([unexplained], Some(Verdict::Unexplained)) => unexplained == "unexplained",
            ([kind, keeper], Some(Verdict::Waits(lock))) => {
                *kind == lock.kind
                    && match &**keeper {
                        "-" => true,
                        "nobody" => blame_on(&observed, &sites[0], "") < 0.2,
                        _ => blame_on(&observed, &sites[0], keeper) >= 0.8,
                    }
            }
            _ => false,
        };
        wrong.extend((!is_right).then(|| format!("{words:?}: {verdict:?}")));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// It was watched for one second, in which few of its naps had stacks of their own. One is lent.
#[test]
fn holders_that_are_guessed_at_are_not_counted() {
    let (_, observed) = (cases().into_iter())
        .find(|(words, _)| words[0] == "healthy-built")
        .unwrap();
    let shares = lending::share_out(&observed, &troubles(&observed, true)[0], u64::MAX, &mut 0);
    assert_eq!(shares.lending.lent(), None);
}

#[test]
fn each_recorded_program_gets_its_verdict() {
    check(true);
}

#[test]
fn and_the_same_without_the_built_in_rules() {
    check(false);
}
