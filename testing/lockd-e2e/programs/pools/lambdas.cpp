// Threads that are started with lambdas, and whose functions' names say nothing: lambdas <shape>.
//
//   hops      An executor's workers pass three tasks round.
//   tasks     Clients wait for the results of an executor that has workers to spare.
//   computes  A pool of one is kept for a fixed time on a CPU.
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <functional>
#include <future>
#include <mutex>
#include <string>
#include <thread>

#include <unistd.h>

#define NOINLINE __attribute__((noinline))

using namespace std::chrono;

static std::mutex guard;
static std::condition_variable changed;
static std::deque<std::function<void()>> pending;
static bool is_out;

static void add(std::function<void()> piece) {
    std::unique_lock lock(guard);
    pending.push_back(std::move(piece));
    // On a busy machine, glibc's signal sleeps until earlier waiters have run.
    lock.unlock();
    changed.notify_one();
}

static NOINLINE void attend() {
    for (;;) {
        std::unique_lock lock(guard);
        changed.wait(lock, [] { return !pending.empty(); });
        auto piece = std::move(pending.front());
        pending.pop_front();
        lock.unlock();
        piece();
    }
}

static void hop() {
    usleep(10000);
    add(hop);
}

static NOINLINE void ask() {
    auto answer = std::make_shared<std::promise<void>>();
    add([answer] { usleep(20000), answer->set_value(); });
    answer->get_future().get();
}

static NOINLINE void enter() {
    std::unique_lock lock(guard);
    changed.wait(lock, [] { return !is_out; });
    is_out = true;
}

static NOINLINE void order() {
    enter();
    for (auto end = steady_clock::now() + 5ms; steady_clock::now() < end;) {}
    std::lock_guard lock(guard);
    is_out = false;
    changed.notify_one();
}

int main(int count, char **arguments) {
    std::string shape = arguments[count - 1];
    for (int i = 0; i < 12; i++) {
        if (shape == "computes")
            std::thread([] { for (;; usleep(5000)) order(); }).detach();
        else
            std::thread([] { attend(); }).detach();
        if (shape == "hops" && i < 3)
            add(hop);
        if (shape == "tasks" && i < 8)
            std::thread([] { for (;; usleep(2000)) ask(); }).detach();
    }
    sleep(4);
    printf("{\"shape\": \"%s\", \"waited\": 0}\n", shape.c_str());
    fflush(stdout);
    _exit(0);
}
