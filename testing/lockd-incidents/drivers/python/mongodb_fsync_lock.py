"""A backup takes MongoDB's fsyncLock and never gives it back, so every write hangs."""

import os
import signal
import socket

import pymongo

import load
import servers

PORT = servers.free_port()


def place_order(mongo: pymongo.MongoClient, customer: int) -> None:
    mongo.shop.orders.insert_one({"customer": customer})


def seconds_waited_for_lock(mongo: pymongo.MongoClient) -> float:
    """Writes that have no ticket yet wait for that, and are not in this counter."""
    by_mode = mongo.admin.command("serverStatus")["locks"]["Global"].get("timeAcquiringMicros", {})
    return sum(by_mode.values()) / 1e6


mongod = [
    f"{servers.TOOLS}/conda/mongodb/bin/mongod",
    "--bind_ip=127.0.0.1",
    f"--port={PORT}",
    "--nounixsocket",
    "--dbpath=mongodb",
    "--quiet",
]
os.mkdir("mongodb")
with servers.running(mongod, signal.SIGKILL):
    servers.once_ready(lambda: socket.create_connection(("127.0.0.1", PORT)), ConnectionError).close()
    shop: pymongo.MongoClient = pymongo.MongoClient("127.0.0.1", PORT)
    shop.shop.create_collection("orders")
    shop.admin.command("fsync", lock=True)
    if not load.IS_SICK:
        shop.admin.command("fsyncUnlock")
    load.run(lambda client: place_order(shop, client))
    load.print_truth(seconds_waited_for_lock(shop))
