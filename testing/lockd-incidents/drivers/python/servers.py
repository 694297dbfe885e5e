"""Starts the servers that are the subject of an incident."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

TOOLS = os.environ["TOOLS"]
# Goes before the command of a server that refuses to run as root.
UNPRIVILEGED = ["unshare", "--map-user=65534", "--map-group=65534"]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def running(command: list[str], stop: signal.Signals) -> Iterator[subprocess.Popen[bytes]]:
    server = subprocess.Popen(command, stdout=sys.stderr)
    try:
        yield server
    finally:
        server.send_signal(stop)
        server.wait()


def once_ready(connect: Callable[[], T], refusal: type[Exception]) -> T:
    """Calls `connect` until it no longer raises `refusal`, for up to 30 s."""
    deadline = time.monotonic() + 30
    while True:
        try:
            return connect()
        except refusal:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
