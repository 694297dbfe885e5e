"""A backup takes MongoDB's fsyncLock and never gives it back, so every write hangs."""

import os
import signal
import socket

import pymongo

import load
import servers
from stopwatch import Stopwatch

PORT = servers.free_port()
writes = Stopwatch()


def place_order(mongo: pymongo.MongoClient, customer: int) -> None:
    with writes.timing():
        mongo.shop.orders.insert_one({"customer": customer})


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
    load.print_truth(writes.seconds())
