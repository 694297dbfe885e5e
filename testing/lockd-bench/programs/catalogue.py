"""A WSGI application that renders a small page. With PROFILE set, each request runs under cProfile."""

import cProfile
import json
import os
from collections.abc import Callable

Respond = Callable[[str, list[tuple[str, str]]], object]


def render() -> bytes:
    return json.dumps([{"id": number, "name": f"item {number}"} for number in range(200)]).encode()


def application(_: dict[str, object], respond: Respond) -> list[bytes]:
    page = cProfile.Profile().runcall(render) if "PROFILE" in os.environ else render()
    respond("200 OK", [("Content-Length", str(len(page)))])
    return [page]
