"""A psycopg_pool is too small for its slow queries."""

from psycopg_pool import ConnectionPool

import load


def search_orders(pool: ConnectionPool) -> None:
    with pool.connection() as connection:
        connection.execute("select pg_sleep(0.05)")


with ConnectionPool(min_size=load.POOL_SIZE, kwargs={"autocommit": True}) as orders:
    orders.wait()
    load.run(lambda _: search_orders(orders))
    load.print_truth(orders.get_stats().get("requests_wait_ms", 0) / 1000)
