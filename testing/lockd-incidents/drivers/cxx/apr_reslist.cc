// The resources of an apr_reslist, which is httpd's pool, are kept across a sleep.
#include <apr_general.h>
#include <apr_reslist.h>

#include <cstdlib>

#include "load.h"

static void check(apr_status_t status) {
  if (status != APR_SUCCESS) {
    std::fprintf(stderr, "APR failed with %d\n", status);
    std::abort();
  }
}

static apr_status_t open_session(void **session, void *, apr_pool_t *) {
  *session = new int(0);
  return APR_SUCCESS;
}

static apr_status_t close_session(void *session, void *, apr_pool_t *) {
  delete static_cast<int *>(session);
  return APR_SUCCESS;
}

[[gnu::noipa]] void charge_card() { Load::sleep_ms(50); }

[[gnu::noipa]] void send_receipt() { Load::sleep_ms(80); }

[[gnu::noipa]] void place_order(Load &load, apr_reslist_t *sessions) {
  void *session;
  load.timed([&] { check(apr_reslist_acquire(sessions, &session)); });
  charge_card();
  check(apr_reslist_release(sessions, session));
}

int main(int, char **arguments) {
  Load load(arguments);
  check(apr_initialize());
  apr_pool_t *memory;
  check(apr_pool_create(&memory, nullptr));
  const int size = load.is_sick ? 2 : Load::clients;
  apr_reslist_t *sessions;
  check(apr_reslist_create(&sessions, size, size, size, 0, open_session, close_session, nullptr, memory));
  load.run([&](int) {
    place_order(load, sessions);
    send_receipt();
  });
  load.print_truth();
}
