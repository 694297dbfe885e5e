// The clients of a staging, and its truth.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdio>
#include <random>
#include <string_view>
#include <thread>
#include <vector>

class Load {
  using Clock = std::chrono::steady_clock;

public:
  static constexpr int clients = 16;
  const bool is_sick;

  explicit Load(char **arguments) : is_sick(std::string_view(arguments[1]) == "sick") {}

  static void sleep_ms(int ms) { std::this_thread::sleep_for(std::chrono::milliseconds(ms)); }

  // Has each client call `request` with its number, with pauses between the calls.
  template <typename Request> void run(Request request) const {
    const auto end = Clock::now() + std::chrono::seconds(6);
    std::vector<std::thread> threads;
    for (int client = 0; client < clients; client++) {
      threads.emplace_back([&, client] {
        std::mt19937 random(client);
        while (Clock::now() < end) {
          sleep_ms(random() % (is_sick ? 20 : 400));
          request(client);
        }
      });
    }
    for (auto &thread : threads) {
      thread.join();
    }
  }

  // Adds the time in `wait` to the truth.
  template <typename Wait> void timed(Wait wait) {
    const auto start = Clock::now();
    wait();
    waited_ns += std::chrono::nanoseconds(Clock::now() - start).count();
  }

  void print_truth() const { std::printf("{\"waited_seconds\": %f}\n", waited_ns / 1e9); }

  static void print_no_truth() { std::puts("{\"waited_seconds\": null}"); }

private:
  std::atomic<long> waited_ns{0};
};
