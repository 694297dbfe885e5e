//! A snapshot with a little of everything, and a hostile name wherever a name can be.

use std::sync::LazyLock;

use serde_json::{Value, json};

/// Markup, quotes, a line break, a semicolon, terminal escapes and a right-to-left override.
pub const HOSTILE: &str = "</script><img src=x onerror=\"alert('x')\">\n;\x1b[2J\u{9b}\u{202e}";
/// The same, as it must be shown.
pub const SHOWN: &str = r#"</script><img src=x onerror="alert('x')">\n;\u{1b}[2J\u{9b}\u{202e}"#;

#[track_caller]
pub fn assert_inert(text: &str) {
    assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text:?}");
}

/// The locks are `orders`, then a hostile one, then `pool`, of which little is known.
pub fn snapshot() -> Value {
    // A real one supplies the keys that do not matter here.
    static REAL: LazyLock<Value> = LazyLock::new(|| lockd_e2e::subject(&["count", "1"]).report.0);
    let lock = |keys| lock_like(&REAL["locks"][0], keys);
    let orders = json!({"service": "shop", "lock": "orders", "kind": "ticket"});
    let hostile = json!({"service": HOSTILE, "lock": HOSTILE, "kind": HOSTILE});
    let task = |name, tid| json!({"name": name, "tid": tid});
    let spin = |name, tid, start| json!({"waiter": task(name, tid), "offset_seconds": start, "seconds": 0.002});
    let locks = [
        lock(merged(
            &orders,
            json!({
                "acquisitions": 1000, "contentions": 40, "wait_seconds": 4.0,
                "wait_histogram": {"sum_seconds": 4.0, "buckets": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 40, 0, 0, 0, 0, 0]},
                "holder_stacks": [stack(3.0, "reprice"), stack(1.0, HOSTILE)],
                "waiter_stacks": [stack(4.0, "checkout")],
            }),
        )),
        lock(merged(
            &hostile,
            json!({"acquisitions": 9000, "wait_seconds": 1.0}),
        )),
        lock(json!({
            "service": "shop", "lock": "pool", "kind": "unclassified", "wait_seconds": 60.0,
            "contentions": 7, "acquisitions": null, "wasted_spin_seconds": null,
            "hold_seconds_mean": null, "hold_histogram": null,
        })),
    ];
    let finding = merged(
        &orders,
        json!({
            "problem": "holder_preempted", "seconds_lost": 3.0, "title": "The holder is preempted",
            "evidence": [format!("{HOSTILE} ran instead.")], "cure": "Run fewer threads.",
        }),
    );
    let stall = merged(
        &orders,
        json!({
            "seconds_ago": 2.0, "seconds": 0.008, "cause": "preempted", "waiting_caused_seconds": 0.016,
            "holder": task("pricer", 11), "replaced_by": task(HOSTILE, 12),
            "frames": stack(0.0, "reprice")["frames"],
            "spins": [spin("till", 13, 0.0), spin("till", 13, 0.004), spin(HOSTILE, 14, 0.002)],
        }),
    );
    let deadlock = json!({"service": HOSTILE, "pid": 9, "seconds": 6.0, "is_lower_bound": true, "threads": [{
        "thread": task(HOSTILE, 15), "holds": "left", "waits_for": HOSTILE, "kind": HOSTILE,
        "frames": stack(0.0, "transfer")["frames"],
    }]});
    merged(
        &REAL,
        json!({
            "uptime_seconds": 10.0, "locks": locks, "findings": [finding], "stalls": [stall],
            "deadlocks": [deadlock],
            "health": merged(&REAL["health"], json!({"dropped_events": {"ring_full": 3}})),
        }),
    )
}

fn stack(seconds: f64, leaf: &str) -> Value {
    let frame = |function: &str| json!({"function": function, "file": "src/shop.rs", "line": 7, "module": "shop", "inlined": false, "own": true});
    json!({"seconds": seconds, "frames": [frame(leaf), frame("main")]})
}

/// One for which no wait is under way.
fn lock_like(base: &Value, mut keys: Value) -> Value {
    keys["waiting_seconds"] = keys["wait_seconds"].clone();
    merged(base, keys)
}

fn merged(base: &Value, mut keys: Value) -> Value {
    let mut merged = base.as_object().unwrap().clone();
    merged.append(keys.as_object_mut().unwrap());
    merged.into()
}

/// Services `unit-0` and up, with five locks each. The higher the number, the more they have waited.
pub fn of_many_services(count: usize) -> Value {
    let one = snapshot();
    let locks = (0..5 * count).rev().map(|index| {
        let (service, lock) = (format!("unit-{}", index / 5), format!("lock-{index}"));
        let keys = json!({"service": service, "lock": lock, "wait_seconds": index});
        lock_like(&one["locks"][0], keys)
    });
    let keys =
        json!({"locks": Vec::from_iter(locks), "findings": [], "stalls": [], "deadlocks": []});
    merged(&one, keys)
}
