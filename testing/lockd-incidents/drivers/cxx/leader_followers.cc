// Leader/followers: one idle worker waits for a request, and the others wait to take its place.
#include <unistd.h>

#include <condition_variable>
#include <cstdlib>
#include <mutex>

#include "load.h"

static std::mutex mutex;
static std::condition_variable vacancy;
static bool has_leader;

[[gnu::noipa]] void become_leader() {
  std::unique_lock lock(mutex);
  vacancy.wait(lock, [] { return !has_leader; });
  has_leader = true;
}

[[gnu::noipa]] void promote_follower() {
  {
    std::lock_guard lock(mutex);
    has_leader = false;
  }
  vacancy.notify_one();
}

[[gnu::noipa]] void serve(int requests) {
  while (true) {
    become_leader();
    char request;
    const bool has_request = read(requests, &request, 1) == 1;
    promote_follower();
    if (!has_request) {
      return;
    }
    Load::sleep_ms(10);
  }
}

int main(int, char **arguments) {
  int requests[2];
  if (pipe(requests) != 0) {
    std::abort();
  }
  std::vector<std::thread> workers;
  for (int i = 0; i < 8; i++) {
    workers.emplace_back(serve, requests[0]);
  }
  Load(arguments).run([&](int) {
    if (write(requests[1], "r", 1) != 1) {
      std::abort();
    }
  });
  close(requests[1]);
  for (auto &worker : workers) {
    worker.join();
  }
  Load::print_no_truth();
}
