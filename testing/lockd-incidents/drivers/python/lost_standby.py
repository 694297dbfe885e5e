"""PostgreSQL's synchronous standby goes away, so every commit hangs."""

import os
import signal

import psycopg

import load
import servers
from stopwatch import Stopwatch

PROGRAMS = os.environ["PGBIN"]
commits = Stopwatch()


def connect() -> psycopg.Connection:
    return psycopg.connect(autocommit=True)


def place_order(connection: psycopg.Connection) -> None:
    with commits.timing():
        connection.execute("insert into orders default values")


primary = [f"{PROGRAMS}/postgres", "-F", "-h", "127.0.0.1", "-k", "", "--synchronous_standby_names=*"]
receiver = [f"{PROGRAMS}/pg_receivewal", "--synchronous", "--directory=wal"]
os.mkdir("wal")
with servers.running(servers.UNPRIVILEGED + primary, signal.SIGQUIT):
    connections = [servers.once_ready(connect, psycopg.OperationalError) for _ in range(load.CLIENTS)]
    with servers.running(receiver, signal.SIGKILL) as standby:
        connections[0].execute("create table orders(id serial)")
        if load.IS_SICK:
            standby.kill()
        load.run(lambda client: place_order(connections[client]))
        load.print_truth(commits.seconds())
