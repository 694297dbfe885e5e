// An Abseil Mutex is held across a sleep.
#include <absl/synchronization/mutex.h>

#include "load.h"

static absl::Mutex ledger_mutex;
static long orders;

[[gnu::noipa]] void charge_card(int ms) { Load::sleep_ms(ms); }

[[gnu::noipa]] void send_receipt() { Load::sleep_ms(80); }

[[gnu::noipa]] void place_order(Load &load) {
  load.timed([] { ledger_mutex.Lock(); });
  charge_card(load.is_sick ? 20 : 0);
  orders++;
  ledger_mutex.Unlock();
}

int main(int, char **arguments) {
  Load load(arguments);
  load.run([&](int) {
    place_order(load);
    send_receipt();
  });
  load.print_truth();
}
