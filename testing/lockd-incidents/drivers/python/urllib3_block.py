"""A blocking pool of urllib3 has too few connections to a slow service."""

import os
from typing import Any

import urllib3

import load
from stopwatch import Stopwatch

waits = Stopwatch()


class TimedPool(urllib3.HTTPConnectionPool):
    def _get_conn(self, timeout: float | None = None) -> Any:
        with waits.timing():
            return super()._get_conn(timeout)


service = urllib3.util.parse_url(os.environ["PAYMENTS_URL"])
pool = TimedPool(str(service.host), service.port, maxsize=load.POOL_SIZE, block=True)


def fetch_quote() -> None:
    pool.request("GET", "/")


load.run(lambda _: fetch_quote())
load.print_truth(waits.seconds())
