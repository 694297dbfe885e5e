//! The connections of an r2d2 pool are kept across a sleep.

use std::convert::Infallible;

use r2d2::event::CheckoutEvent;
use r2d2::{HandleEvent, ManageConnection, Pool};

/// A connection is a count of the requests that it has served.
struct Sessions;

impl ManageConnection for Sessions {
    type Connection = u64;
    type Error = Infallible;

    fn connect(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    fn is_valid(&self, _: &mut u64) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, _: &mut u64) -> bool {
        false
    }
}

#[derive(Debug)]
struct Waits;

impl HandleEvent for Waits {
    fn handle_checkout(&self, event: CheckoutEvent) {
        load::add_wait(event.duration());
    }
}

#[inline(never)]
fn charge_card() {
    load::sleep_ms(50);
}

#[inline(never)]
fn send_receipt() {
    load::sleep_ms(80);
}

#[inline(never)]
fn view_cart(pool: &Pool<Sessions>) {
    *pool.get().expect("no connection came free") += 1;
}

#[inline(never)]
fn place_order(pool: &Pool<Sessions>) {
    let mut session = pool.get().expect("no connection came free");
    charge_card();
    *session += 1;
}

fn main() -> Result<(), r2d2::Error> {
    let pool = Pool::builder()
        .max_size(load::by_stage(2, load::CLIENTS))
        .event_handler(Box::new(Waits))
        .build(Sessions)?;
    load::run(|| {
        if fastrand::bool() {
            view_cart(&pool);
        } else {
            place_order(&pool);
            send_receipt();
        }
    });
    load::print_truth();
    Ok(())
}
