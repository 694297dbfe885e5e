"""The application that flask_sqlalchemy.py serves."""

import http.client
import os
import time
import urllib.parse
from contextlib import closing

import flask
import sqlalchemy

from stopwatch import Stopwatch

POOL_SIZE = int(os.environ["POOL_SIZE"])
PAYMENTS = urllib.parse.urlsplit(os.environ["PAYMENTS_URL"]).netloc
QUERY = sqlalchemy.text("select 1")

app = flask.Flask(__name__)
engine = sqlalchemy.create_engine("postgresql+psycopg://", pool_size=POOL_SIZE, max_overflow=0)
waits = Stopwatch()


def fill_pool() -> None:
    for connection in [engine.connect() for _ in range(POOL_SIZE)]:
        connection.close()


def borrow() -> sqlalchemy.Connection:
    with waits.timing():
        return engine.connect()


def charge_card() -> None:
    with closing(http.client.HTTPConnection(PAYMENTS)) as payments:
        payments.request("GET", "/")
        payments.getresponse().read()


def place_order() -> None:
    with borrow() as connection:
        connection.execute(QUERY)
        charge_card()


def send_receipt() -> None:
    time.sleep(0.08)


@app.get("/buy")
def buy() -> str:
    place_order()
    send_receipt()
    return "ok"


@app.get("/cart")
def view_cart() -> str:
    with borrow() as connection:
        return str(connection.scalar(QUERY))


@app.get("/waited")
def waited() -> str:
    return str(waits.seconds())


fill_pool()
