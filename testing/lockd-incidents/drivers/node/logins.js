// Logins fill libuv's four threads with pbkdf2, and file reads queue behind them.
// The truth is the time in those reads.
"use strict";

const crypto = require("node:crypto");
const fs = require("node:fs/promises");
const http = require("node:http");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");

const CLIENTS = 16;
const MILLIS = 6000;
const IS_SICK = process.argv[2] === "sick";

const pbkdf2 = promisify(crypto.pbkdf2);
let readMillis = 0;

/** @returns {Promise<Buffer>} */
function logIn() {
  return pbkdf2("password", "salt", IS_SICK ? 200_000 : 1000, 32, "sha256");
}

/** @returns {Promise<Buffer>} */
async function readPage() {
  const start = performance.now();
  const page = await fs.readFile(__filename);
  readMillis += performance.now() - start;
  return page;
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
  reply.end(await (request.url === "/login" ? logIn() : readPage()));
});
server.listen(0, "127.0.0.1", async () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  const end = performance.now() + MILLIS;
  const paths = Array.from({ length: CLIENTS }, (_, client) => (client % 2 ? "login" : "page"));
  await Promise.all(paths.map((path) => sendUntil(`http://127.0.0.1:${port}/${path}`, end)));
  console.log(JSON.stringify({ waited_seconds: readMillis / 1000 }));
  server.close();
  server.closeAllConnections();
});
