"""A BlockingConnectionPool of redis-py is too small for commands that block in Redis."""

import os
from typing import Any

import redis

import load
from stopwatch import Stopwatch

waits = Stopwatch()


class TimedPool(redis.BlockingConnectionPool):
    def get_connection(self, *arguments: Any, **options: Any) -> Any:
        with waits.timing():
            return super().get_connection(*arguments, **options)


pool = TimedPool(load.POOL_SIZE, host="127.0.0.1", port=int(os.environ["REDIS_PORT"]))
jobs = redis.Redis(connection_pool=pool)


def poll_jobs() -> None:
    jobs.blpop(["jobs"], timeout=0.05)


load.run(lambda _: poll_jobs())
load.print_truth(waits.seconds())
