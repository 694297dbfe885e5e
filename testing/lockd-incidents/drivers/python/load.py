"""The clients of a staging, and its truth."""

import json
import random
import sys
import threading
import time
from collections.abc import Callable

CLIENTS = 16
SECONDS = 6
# A client that has not ended this long after the load is stuck, and is left behind.
GRACE_SECONDS = 2

IS_SICK = sys.argv[1] == "sick"
POOL_SIZE = 2 if IS_SICK else CLIENTS


def run(request: Callable[[int], object]) -> None:
    """Has each client call `request` with its number, with pauses between the calls."""
    end = time.monotonic() + SECONDS
    failures: list[Exception] = []

    def send_requests(client: int) -> None:
        try:
            while time.monotonic() < end:
                time.sleep(random.uniform(0, 0.02 if IS_SICK else 0.8))
                request(client)
        except Exception as failure:
            failures.append(failure)

    clients = [threading.Thread(target=send_requests, args=[i], daemon=True) for i in range(CLIENTS)]
    for client in clients:
        client.start()
    for client in clients:
        client.join(max(0, end + GRACE_SECONDS - time.monotonic()))
    if failures:
        raise failures[0]


def print_truth(waited_seconds: float | None) -> None:
    print(json.dumps({"waited_seconds": waited_seconds}), flush=True)
