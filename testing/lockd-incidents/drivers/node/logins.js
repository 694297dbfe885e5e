// Logins fill libuv's four threads with pbkdf2, and file reads queue behind them.
// The truth is the time in that queue, which has all the calls under way but four.
"use strict";

const crypto = require("node:crypto");
const fs = require("node:fs/promises");
const http = require("node:http");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");

const CLIENTS = 16;
const POOL_THREADS = 4;
const MILLIS = 6000;
const IS_SICK = process.argv[2] === "sick";

const pbkdf2 = promisify(crypto.pbkdf2);
let calls = 0;
let changedAt = 0;
let queuedMillis = 0;

/** @param {number} change */
function countCalls(change) {
  const now = performance.now();
  queuedMillis += Math.max(0, calls - POOL_THREADS) * (now - changedAt);
  changedAt = now;
  calls += change;
}

/** @returns {Promise<Buffer>} */
function logIn() {
  return pbkdf2("password", "salt", IS_SICK ? 200_000 : 1000, 32, "sha256");
}

/** @returns {Promise<Buffer>} */
function readPage() {
  return fs.readFile(__filename);
}

/**
 * @param {string} url
 * @param {number} end
 * @returns {Promise<void>}
 */
async function sendUntil(url, end) {
  while (performance.now() < end) {
    await sleep(Math.random() * (IS_SICK ? 20 : 400));
    await new Promise((resolve, reject) => {
      http.get(url, (reply) => reply.resume().on("end", resolve)).on("error", reject);
    });
  }
}

const server = http.createServer(async (request, reply) => {
  countCalls(1);
  const body = await (request.url === "/login" ? logIn() : readPage());
  countCalls(-1);
  reply.end(body);
});
server.listen(0, "127.0.0.1", async () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  const end = performance.now() + MILLIS;
  const paths = Array.from({ length: CLIENTS }, (_, client) => (client % 2 ? "login" : "page"));
  await Promise.all(paths.map((path) => sendUntil(`http://127.0.0.1:${port}/${path}`, end)));
  console.log(JSON.stringify({ waited_seconds: queuedMillis / 1000 }));
  server.close();
  server.closeAllConnections();
});
