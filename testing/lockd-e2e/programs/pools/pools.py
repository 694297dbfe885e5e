"""Hand-written pools of two, locks of the interpreter's own, and healthy programs that look like them: pools.py SHAPE.

No name says which is which. `order` keeps the pool across `linger`, and `think` sleeps outside it.
"""

import asyncio
import concurrent.futures
import contextlib
import importlib.abc
import importlib.util
import json
import os
import queue
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator

THREADS = 12
shape = sys.argv[1]
items: queue.Queue[int] = queue.Queue()
replies: queue.Queue[int] = queue.Queue()
semaphore = threading.Semaphore(2)
# Each wait's start, and its end once it has one.
waits: list[list[float]] = []


@contextlib.contextmanager
def timed() -> Iterator[None]:
    waits.append(wait := [time.monotonic()])
    yield
    wait.append(time.monotonic())


def linger() -> None:
    time.sleep(random.uniform(0.015, 0.025))


def think() -> None:
    time.sleep(random.uniform(0.015, 0.025))


def order(is_slow: bool) -> None:
    with timed():
        semaphore.acquire() if shape == "semaphore" else items.get()
    if is_slow:
        linger()
    semaphore.release() if shape == "semaphore" else items.put(0)


def visit() -> None:
    order(random.random() < 0.7)
    think()


class SlowModule(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name, path, target=None):
        return importlib.util.spec_from_loader(name, self) if name == "slow_module" else None

    def exec_module(self, module) -> None:
        for _ in range(150):
            linger()


def import_late() -> None:
    with timed():
        importlib.import_module("slow_module")
    time.sleep(60)


def attend() -> None:
    piece = items.get()
    linger()
    replies.put(piece)


def start(count: int, body: Callable[[], object]) -> None:
    def repeat() -> None:
        while True:
            body()

    for _ in range(count):
        threading.Thread(target=repeat, daemon=True).start()


items.put(0)
items.put(0)
if shape == "import":
    sys.meta_path.insert(0, SlowModule())
    start(THREADS, import_late)
elif shape == "stream":
    source, sink = os.pipe()
    log = open(sink, "wb")
    start(1, lambda: (os.read(source, 65536), linger()))
    start(THREADS, lambda: log.write(bytes(65536)))
elif shape == "clients":
    # Idle workers, two of which are always busy, beside an idle executor and a helper's event loop.
    start(THREADS, attend)
    start(1, lambda: items.put(replies.get()))
    executor = concurrent.futures.ThreadPoolExecutor(4)
    list(executor.map(time.sleep, [0.01] * 4))
    start(1, asyncio.new_event_loop().run_forever)
else:
    start(THREADS, visit)
time.sleep(4)
end = time.monotonic()
waited = sum((wait + [end])[1] - wait[0] for wait in list(waits))
print(json.dumps({"shape": shape, "waited": waited}), flush=True)
os._exit(0)
