const assert = require("node:assert/strict");
const { test } = require("node:test");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { address, waitUntil } = require("./server");

const options = { connection: address };

function closing(t, resource) {
  t.after(() => resource.close());
  return resource;
}

test("jobs run by priority, and a delayed one when it is due", async (t) => {
  const queue = closing(t, new Queue("mail", options));
  await queue.addBulk([3, 1, 2].map((priority) => ({ name: `p${priority}`, data: {}, opts: { priority } })));
  await queue.add("late", {}, { delay: 200, priority: 9 });
  const order = [];
  closing(t, new Worker("mail", async (job) => order.push(job.name), options));
  await waitUntil(async () => (await queue.getCompletedCount()) === 4);
  assert.deepEqual(order, ["p1", "p2", "p3", "late"]);
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
});

test("a failing job is retried, and events tell the outcome", async (t) => {
  const queue = closing(t, new Queue("flaky", options));
  const events = closing(t, new QueueEvents("flaky", { ...options, lastEventId: "0" }));
  const succeedAtThird = async (job) => {
    if (job.attemptsMade < 2) throw new Error("not yet");
    return { sum: job.data.a + job.data.b };
  };
  closing(t, new Worker("flaky", succeedAtThird, options));
  const patient = await queue.add("add", { a: 1, b: 2.5 }, { attempts: 3, backoff: { type: "fixed", delay: 10 } });
  assert.deepEqual(await patient.waitUntilFinished(events, 60_000), { sum: 3.5 });
  const hasty = await queue.add("add", {}, { attempts: 2 });
  await assert.rejects(hasty.waitUntilFinished(events, 60_000), /not yet/);
});

test("a parent job sees its children's results", async (t) => {
  const children = [1, 2, 3].map((n) => ({ name: "square", queueName: "sums", data: { n } }));
  const { job } = await closing(t, new FlowProducer(options)).add({ name: "total", queueName: "sums", children });
  const compute = async (job) =>
    job.name === "square" ? job.data.n ** 2 : Object.values(await job.getChildrenValues()).reduce((a, b) => a + b);
  closing(t, new Worker("sums", compute, { ...options, concurrency: 3 }));
  await waitUntil(() => job.isCompleted());
  assert.equal((await closing(t, new Queue("sums", options)).getJob(job.id)).returnvalue, 14);
});
