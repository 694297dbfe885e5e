"""Threads that share one lock, and time their own waiting: locks.py <scenario> [how]

In `lock` and `rlock`, a rare slow holder, which `burns` or `sleeps`, leaves the same `with` block as the
quick ones. In `gil`, it is one call into C.
"""

import concurrent.futures
import gc
import json
import multiprocessing
import os
import queue
import sys
import threading
import time
import zlib

# Tens of milliseconds. A few holds of seconds would give the untimed waits at the end too much weight.
ADDITIONS = 250_000 if "LOCKD_E2E_GUEST" in os.environ else 3_000_000

how = sys.argv[-1]
waits = []


def rare_slow():
    if how == "sleeps":
        time.sleep(0.02)
    elif how == "calls":
        sum(range(ADDITIONS))
    else:
        end = time.monotonic() + 0.02
        while time.monotonic() < end:
            pass


class Table:
    def __init__(self, lock):
        self.lock = lock

    def update(self, is_slow):
        asked = time.monotonic()
        with self.lock:
            waits.append(time.monotonic() - asked)
            if is_slow:
                rare_slow()


def repeat(threads, wait, one_round):
    """Runs rounds on so many threads until `wait` returns."""
    done = threading.Event()

    def work(number):
        count = 0
        while not done.is_set():
            one_round(number, count)
            count += 1

    workers = [threading.Thread(target=work, args=[number]) for number in range(threads)]
    for worker in workers:
        worker.start()
    wait()
    done.set()
    for worker in workers:
        worker.join()


def a_while():
    time.sleep(2)


def end_of_input():
    print("{}", flush=True)
    sys.stdin.read()


def share(lock, wait):
    table = Table(lock)

    def one_round(number, count):
        table.update(count % 80 == 20 * number + 5)
        time.sleep(0.001)

    repeat(4, wait, one_round)


def timed_nap(seconds):
    start = time.monotonic()
    time.sleep(seconds)
    waits.append(time.monotonic() - start - seconds)


def share_the_gil(number, count):
    # Not at first, since a thread's wait to start is not timed.
    if number == 0 and count % 4 == 3:
        rare_slow()
    timed_nap(0.005)


def healthy():
    """Pools, queues, events, conditions and joins, all of which wait nearly all the time."""
    jobs, simple, never, changed = queue.Queue(), queue.SimpleQueue(), threading.Event(), threading.Condition()
    turns = threading.Semaphore(0)

    def on_change():
        with changed:
            changed.wait()

    def forever(wait):
        while True:
            wait()

    processes = multiprocessing.get_context("fork").Pool(3)
    for wait in 3 * [jobs.get, simple.get, never.wait, on_change, turns.acquire]:
        threading.Thread(target=forever, args=[wait], daemon=True).start()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for _ in range(100):
            list(pool.map(time.sleep, [0.002, 0.004, 0.006]))
            processes.apply(abs, [1])
            for post in [jobs.put, simple.put]:
                time.sleep(0.002)
                post(None)
            turns.release()
            with changed:
                changed.notify()
    processes.terminate()


def lock_twice(lock):
    with lock:
        with lock:
            pass


def churn():
    """Makes and drops threads, code and locks."""
    lock, counts = threading.Lock(), {"made": [], "counted": 0}

    def one_round(number, count):
        scope = {"lock": lock, "counts": counts, "zlib": zlib}
        exec(f"def made_{count}():\n with lock: zlib.compress(bytes(9000)); counts['counted'] += 1", scope)
        thread = threading.Thread(target=scope[f"made_{count}"])
        thread.start()
        thread.join()
        counts["made"].append(None)
        gc.collect(count % 2)

    repeat(4, end_of_input, one_round)
    print(json.dumps({**counts, "made": len(counts["made"])}))
    sys.exit()


if __name__ == "__main__":
    # lockd understands an interpreter some tens of milliseconds after it first sleeps.
    time.sleep(0.3)
    match sys.argv[1]:
        case "lock":
            share(threading.Lock(), a_while)
        case "rlock":
            share(threading.RLock(), a_while)
        case "serve":
            share(threading.Lock(), end_of_input)
        case "gil":
            repeat(4, lambda: timed_nap(2), share_the_gil)
        case "healthy":
            healthy()
        case "stuck":
            threading.Thread(target=lock_twice, args=[threading.Lock()], daemon=True).start()
            time.sleep(0.1)
            end_of_input()
        case "churn":
            churn()
    print(json.dumps({"waited": sum(waits)}))
