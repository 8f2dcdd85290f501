const assert = require("node:assert/strict");
const { test } = require("node:test");
const { createClient, WatchError } = require("redis");
const { address, waitUntil } = require("./server");

async function connect(t, options) {
  const client = await createClient({ socket: address, ...options }).connect();
  t.after(() => client.destroy());
  return client;
}

for (const RESP of [2, 3]) {
  test(`typed replies in RESP${RESP}`, async (t) => {
    const client = await connect(t, { RESP, database: RESP });
    await client.hSet("user", { name: "Ada", visits: 1 });
    assert.deepEqual({ ...(await client.hGetAll("user")) }, { name: "Ada", visits: "1" });
    const members = [{ value: "a", score: 1.5 }, { value: "b", score: Infinity }];
    await client.zAdd("scores", members);
    assert.deepEqual(await client.zRangeWithScores("scores", 0, -1), members);
    const reader = await connect(t, { RESP, database: RESP });
    const read = reader.xRead({ key: "log", id: "0" }, { BLOCK: 60_000 });
    const id = await client.xAdd("log", "*", { event: "login" });
    assert.equal((await read)[0].messages[0].id, id);
  });

  test(`a watched key aborts a transaction in RESP${RESP}`, async (t) => {
    const [client, other] = [await connect(t, { RESP }), await connect(t)];
    await client.watch("stock");
    await other.set("stock", 5);
    await assert.rejects(client.multi().decr("stock").exec(), WatchError);
    assert.deepEqual(await client.multi().decr("stock").get("stock").exec(), [4, "4"]);
  });
}

test("one RESP3 connection subscribes and runs commands", async (t) => {
  const client = await connect(t, { RESP: 3 });
  const received = [];
  await client.pSubscribe("news.*", (message, channel) => received.push([channel, message]));
  assert.equal(await client.publish("news.art", "hello"), 1);
  await waitUntil(() => received.length > 0);
  assert.deepEqual(received, [["news.art", "hello"]]);
});

test("the client-side cache is used and invalidated", async (t) => {
  const [cached, other] = [await connect(t, { RESP: 3, clientSideCache: {} }), await connect(t)];
  await other.set("price", 1);
  assert.deepEqual([await cached.get("price"), await cached.get("price")], ["1", "1"]);
  assert.equal(cached.clientSideCache.stats().hitCount, 1);
  await other.set("price", 2);
  await waitUntil(async () => (await cached.get("price")) === "2");
});
