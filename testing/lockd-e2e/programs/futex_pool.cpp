// A pool of idle workers, a thread at a semaphore, and one std::mutex that three threads fight for.
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <memory>
#include <mutex>
#include <semaphore.h>
#include <thread>
#include <vector>

using namespace std::chrono;

namespace shop {
struct Orders {
    std::mutex mutex;
    duration<double> waited{0};

    __attribute__((noinline)) void add() {
        const auto before = steady_clock::now();
        std::lock_guard<std::mutex> guard(mutex);
        waited += steady_clock::now() - before;
        std::this_thread::sleep_for(2ms);
    }
};
} // namespace shop

sem_t doorbell;

int main() {
    std::mutex pool_mutex;
    std::condition_variable has_work;
    bool stop = false;
    sem_init(&doorbell, 0, 0);
    std::vector<std::thread> idle, busy;
    for (int i = 0; i < 32; i++)
        idle.emplace_back([&] {
            std::unique_lock<std::mutex> guard(pool_mutex);
            has_work.wait(guard, [&] { return stop; });
        });
    for (int i = 0; i < 8; i++)
        idle.emplace_back([] { sem_wait(&doorbell); });

    const auto orders = std::make_unique<shop::Orders>();
    for (int i = 0; i < 3; i++)
        busy.emplace_back([&] {
            for (int round = 0; round < 80; round++) {
                orders->add();
                std::this_thread::sleep_for(100us);
            }
        });
    for (auto &thread : busy)
        thread.join();

    pool_mutex.lock();
    stop = true;
    pool_mutex.unlock();
    has_work.notify_all();
    for (int i = 0; i < 8; i++)
        sem_post(&doorbell);
    for (auto &thread : idle)
        thread.join();
    std::printf("{\"waited\": %f}\n", orders->waited.count());
}
