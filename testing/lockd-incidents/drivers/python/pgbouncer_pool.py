"""PgBouncer has too few server connections. Its clients queue in an event loop, and no thread waits."""

import os
import signal
from pathlib import Path

import psycopg
from psycopg.rows import dict_row

import load
import servers

PORT = servers.free_port()
SETTINGS = f"""
[databases]
postgres = host=127.0.0.1 port={os.environ["PGPORT"]} user=postgres

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {PORT}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {load.POOL_SIZE}
"""


def connect(database: str = "postgres") -> psycopg.Connection:
    return psycopg.connect(port=PORT, dbname=database, autocommit=True, prepare_threshold=None)


def waited_seconds() -> float:
    with connect("pgbouncer") as console:
        rows = console.cursor(row_factory=dict_row).execute("show stats")
        return sum(int(row["total_wait_time"]) for row in rows) / 1e6


Path("pgbouncer.ini").write_text(SETTINGS)
pgbouncer = [f"{servers.TOOLS}/usr/sbin/pgbouncer", "pgbouncer.ini"]
with servers.running(servers.UNPRIVILEGED + pgbouncer, signal.SIGTERM):
    connections = [servers.once_ready(connect, psycopg.OperationalError) for _ in range(load.CLIENTS)]
    load.run(lambda client: connections[client].execute("select pg_sleep(0.05)"))
    load.print_truth(waited_seconds())
