//! The queries of the shipped dashboards, against a Prometheus that scrapes a live daemon.

mod prometheus;

use std::fs;
use std::process::Command;

use lockd_e2e::{Daemon, Namespace, binary, eventually, needs_root, root};
use prometheus::Prometheus;
use serde_json::Value;

/// Each variable's name and value.
type Variables = Vec<(String, String)>;

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn fill_in(query: &Value, variables: &Variables) -> String {
    let query = variables
        .iter()
        .fold(text(query).to_owned(), |query, (name, value)| {
            query.replace(&format!("${name}"), value)
        });
    assert!(!query.contains('$'), "{query} has an unknown variable");
    query
}

/// The variables as the dashboard opens: each has its stated value, or else its first.
fn open(dashboard: &Value, prometheus: &Prometheus) -> Variables {
    let mut variables = [("__rate_interval", "1m"), ("__range", "1h")]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .to_vec();
    let list = items(&dashboard["templating"]["list"]).iter();
    for variable in list.filter(|variable| variable["type"] == "query") {
        let query = fill_in(&variable["query"], &variables);
        let arguments = query.strip_prefix("label_values(").unwrap();
        let (series, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
        let offered = prometheus.get(&format!("label/{label}/values"), &[("match[]", series)]);
        assert!(!items(&offered).is_empty(), "{query} offers nothing");
        let value = match &variable["current"]["value"][0] {
            Value::Null => &offered[0],
            all if all == "$__all" => &variable["allValue"],
            stated => items(&offered).iter().find(|&it| it == stated).unwrap(),
        };
        variables.push((text(&variable["name"]).into(), text(value).into()));
    }
    variables
}

/// Each query, with the title of its panel.
fn queries(dashboard: &Value, variables: &Variables) -> Vec<(String, String)> {
    let of_panels = items(&dashboard["panels"]).iter().flat_map(|panel| {
        let targets = items(&panel["targets"]).iter();
        targets.map(|target| {
            (
                text(&panel["title"]).into(),
                fill_in(&target["expr"], variables),
            )
        })
    });
    of_panels.collect()
}

#[test]
fn every_query_returns_data_and_idle_waits_reach_one_panel_only() {
    needs_root!();
    let (namespace, lab, load) = (Namespace::new(), binary("lockd-lab"), binary("load"));
    let selectors = [&lab, &load].map(|path| format!("--exe={}", path.display()));
    let flags = [&*selectors[0], &selectors[1], "--cpu-budget=90%"];
    let daemon = Daemon::inside(&namespace, &flags);
    let prometheus = Prometheus::scraping(&daemon);

    // Its name sorts last, so it is not the service that the lock detail opens with.
    let directory = tempfile::tempdir_in(load.parent().unwrap()).unwrap();
    fs::hard_link(&load, directory.path().join("sleeper")).unwrap();
    let mut idle = namespace.start(&mut Command::new(directory.path().join("sleeper")));
    idle.ask("idle");
    let _labs = ["mcs", "mutex"].map(|kind| {
        let load = ["--threads=2", "--hold=200us", "--duration=10m"];
        namespace.start(Command::new(&lab).args(["run", "--lock", kind]).args(load))
    });
    eventually("the rules have seen both locks, and the idle waits", || {
        let locks = "count(lock:lockd_wait_seconds:rate5m{lock='queue'} > 0) == 2";
        let idle = "rate(lockd_wait_seconds_sum{service='sleeper', kind='unclassified'}[1m]) > 0";
        (!prometheus
            .numbers(&format!("{locks} and on () {idle}"))
            .is_empty())
        .then_some(())
    });

    let mut about_idle_waits = Vec::new();
    for file in fs::read_dir(root().join("dashboards/grafana")).unwrap() {
        let dashboard = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        let mut variables = open(&dashboard, &prometheus);
        for (title, query) in queries(&dashboard, &variables) {
            eventually(&format!("{title} has data: {query}"), || {
                prometheus.numbers(&query).pop()
            });
        }
        // With only the idle service chosen, whatever follows that choice must be empty.
        for (name, value) in &mut variables {
            match name.as_str() {
                "service" => *value = "sleeper".into(),
                "lock" => *value = ".+".into(),
                _ => {}
            }
        }
        for (title, query) in queries(&dashboard, &variables) {
            if query.contains("sleeper") && !prometheus.numbers(&query).is_empty() {
                about_idle_waits.push(title);
            }
        }
    }
    assert_eq!(about_idle_waits, ["Unclassified waits"]);

    // An alert on a metric that does not exist would be quiet for ever.
    let rules = prometheus.get("rules", &[("type", "alert")]);
    let alerts = items(&rules["groups"]).iter();
    let words = alerts
        .flat_map(|group| items(&group["rules"]))
        .flat_map(|alert| {
            text(&alert["query"]).split(|c: char| !c.is_alphanumeric() && !"_:".contains(c))
        });
    let metrics: Vec<_> = words.filter(|word| word.contains("lockd_")).collect();
    assert!(!metrics.is_empty());
    for metric in metrics {
        assert!(!prometheus.numbers(metric).is_empty(), "{metric}");
    }
}
