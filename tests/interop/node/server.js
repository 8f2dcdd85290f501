const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");

const address = { host: "127.0.0.1", port: Number(process.env.TEST_SERVER_PORT) };
assert.ok(address.port > 0, "TEST_SERVER_PORT is not set");

async function waitUntil(condition) {
  const deadline = Date.now() + 60_000;
  while (!(await condition())) {
    assert.ok(Date.now() < deadline, "gave up waiting");
    await setTimeout(10);
  }
}

module.exports = { address, waitUntil };
