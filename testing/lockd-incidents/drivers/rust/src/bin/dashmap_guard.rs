//! A guard of a DashMap, and with it the shard's lock, is held across a sleep.

use std::time::Instant;

use dashmap::DashMap;

#[inline(never)]
fn charge_card(ms: u64) {
    load::sleep_ms(ms);
}

#[inline(never)]
fn place_order(sales: &DashMap<&str, u64>, charge_ms: u64) {
    let start = Instant::now();
    let mut sold = sales.entry("bestseller").or_default();
    load::add_wait(start.elapsed());
    charge_card(charge_ms);
    *sold += 1;
}

fn main() {
    let sales = DashMap::new();
    let charge_ms = load::by_stage(20, 0);
    load::run(|| place_order(&sales, charge_ms));
    load::print_truth();
}
