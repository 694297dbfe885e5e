"""Flask, under gunicorn's threads, keeps SQLAlchemy's connections across an HTTP call."""

import http.client
import os
import random
import signal
import sys
from contextlib import closing

import load
import servers

ADDRESS = f"127.0.0.1:{servers.free_port()}"


def get(path: str) -> bytes:
    with closing(http.client.HTTPConnection(ADDRESS)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        if reply.status != 200:
            raise RuntimeError(f"{path} gave {reply.status}")
        return reply.read()


gunicorn = [
    sys.executable,
    "-B",
    "-m",
    "gunicorn",
    "--no-control-socket",
    f"--bind={ADDRESS}",
    f"--threads={load.CLIENTS}",
    f"--env=POOL_SIZE={load.POOL_SIZE}",
    f"--pythonpath={os.path.dirname(__file__)}",
    "flask_app:app",
]
with servers.running(gunicorn, signal.SIGTERM):
    servers.once_ready(lambda: get("/cart"), ConnectionError)
    load.run(lambda _: get(random.choice(["/cart", "/buy"])))
    load.print_truth(float(get("/waited")))
