const assert = require("node:assert/strict");
const { once } = require("node:events");
const { test } = require("node:test");
const Redis = require("ioredis");
const { address, waitUntil } = require("./server");

function connect(t, options) {
  const redis = new Redis({ ...address, ...options });
  t.after(() => redis.disconnect());
  return redis;
}

test("auto-pipelined writes are found by a scan stream", async (t) => {
  const redis = connect(t, { enableAutoPipelining: true, db: 2 });
  await Promise.all(Array.from({ length: 2000 }, (_, n) => redis.set(`key:${n}`, n, "EX", 1000)));
  const pages = await redis.scanStream({ match: "key:*", count: 100 }).toArray();
  assert.equal(new Set(pages.flat()).size, 2000);
});

test("a transaction reports each command's result", async (t) => {
  const bytes = Buffer.from([0, 255, 13, 10]);
  const results = await connect(t).multi().set("blob", bytes).incr("blob").getBuffer("blob").exec();
  assert.match(results[1][0].message, /not an integer/);
  assert.deepEqual(results[2], [null, bytes]);
});

test("a defined command runs as a script", async (t) => {
  const redis = connect(t);
  const lua = "redis.call('hset', KEYS[1], unpack(ARGV)) return redis.call('hlen', KEYS[1])";
  redis.defineCommand("store", { numberOfKeys: 1, lua });
  assert.deepEqual([await redis.store("user", "a", 1), await redis.store("user", "b", 2)], [1, 2]);
  assert.deepEqual(await redis.hgetall("user"), { a: "1", b: "2" });
});

test("a killed subscriber reconnects and subscribes again", async (t) => {
  const [redis, subscriber] = [connect(t), connect(t)];
  await subscriber.subscribe("news");
  assert.equal(await redis.client("KILL", "TYPE", "pubsub"), 1);
  const received = once(subscriber, "message");
  await waitUntil(() => redis.publish("news", "hello"));
  assert.deepEqual(await received, ["news", "hello"]);
});
