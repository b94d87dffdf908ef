import { createTestQueue, storeConformance } from "jobwarden/testing";
import { expect, onTestFinished, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded, throwing } from "../support/in-process.js";

async function open(tasks, options = {}) {
  const queue = await createTestQueue({ tasks, ...options });
  onTestFinished(() => queue.close({ grace: 0 }));
  return queue;
}

const echo = (input) => input;

test("what was enqueued is listed oldest first, and nothing runs until a drain", async () => {
  const queue = await open({ echo, other: echo });
  await queue.enqueueMany("echo", [1, 2]);
  await queue.enqueue("other", 3, { queue: "far" });
  expect(await queue.enqueued("echo")).toMatchObject([
    { input: 1, state: "waiting" },
    { input: 2 },
  ]);
  expect(await queue.drain()).toEqual({ finished: 3, failed: 0, retried: 0 });
  expect((await queue.enqueued()).map(({ result }) => result)).toEqual([1, 2, 3]);
});

test("delays, backoffs, locks and schedules follow its clock", async () => {
  const now = new Date("2031-01-01T00:00:00Z");
  const queue = await open(
    { echo, boom: { run: throwing("no"), attempts: 2, backoff: "1h" } },
    { now },
  );
  await queue.enqueue("echo", 0, { delay: "1h" });
  await queue.enqueue("boom");
  await queue.schedule("hourly", { cron: "0 * * * *", task: "echo", queue: "timed" });
  await queue.lock("a", "1h");
  expect(await queue.drain()).toEqual({ finished: 0, failed: 0, retried: 1 });
  queue.clock.advance("1h");
  expect(queue.clock.now()).toEqual(new Date("2031-01-01T01:00:00Z"));
  expect([await queue.drain(), await queue.locks()]).toEqual([
    { finished: 2, failed: 1, retried: 0 },
    [],
  ]);
});

test("a drain follows jobs into queues that had none", async () => {
  const queue = await open({
    mail: { run: echo, queue: "mail" },
    async signUp(_, { enqueue }) {
      await enqueue("audit", "mail", "logged", { queue: "audit" });
      return (await enqueue("welcome", "mail", "sent")).await({ timeout: "5s" });
    },
  });
  const job = await queue.enqueue("signUp");
  expect([(await queue.drain()).finished, await job.await()]).toEqual([3, "sent"]);
});

test("a store, and a clock that goes back, are refused", async () => {
  await expect(createTestQueue({ store: "memory:" })).rejects.toEqual(coded("INVALID"));
  const { clock } = await open({});
  expect(() => clock.advance(-1)).toThrow(coded("INVALID"));
});

test.each([
  [
    "forgets enqueue tokens",
    /token/,
    (store) => ({ enqueue: (insertions) => store.enqueue(insertions) }),
  ],
  [
    "does not fence updates",
    /note|progress/,
    (store) => ({ update: (all) => store.update(all.map(({ claim, ...rest }) => rest)) }),
  ],
  ["rescues during an outage", /rescue|lost/, (store) => ({ rescue: () => store.rescue(1e15) })],
  ["lets anyone unlock", /\block/, (store) => ({ unlock: (name) => store.unlock(name, null) })],
])("the conformance suite fails a store that %s", async (_, topic, flaw) => {
  const checks = storeConformance((options) => {
    const store = memoryStore(options);
    return { ...store, ...flaw(store) };
  });
  const running = checks.filter(({ name }) => topic.test(name)).map((check) => check.run());
  await expect(Promise.all(running)).rejects.toMatchObject({ code: "ERR_ASSERTION" });
});

test("a job with a transaction is stored before enqueue returns, whatever the transaction is", async () => {
  const schema = { "~standard": { validate: async (value) => ({ value }) } };
  await using queue = await createTestQueue({ tasks: { plain: (n) => n, checked: { schema } } });
  void queue.enqueue("plain", 1, { transaction: {} });
  expect(await queue.enqueued()).toMatchObject([{ input: 1 }]);
  await queue.enqueue("checked", 2, { transaction: () => {} });
  await queue.workflow((plan) => plan("plain", 3), { transaction: {} });
  expect(await queue.enqueued()).toHaveLength(3);
  expect(() => queue.enqueue("plain", 1, { transaction: "tx" })).toThrow("transaction must be");
});
