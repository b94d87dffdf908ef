import { createMetrics } from "jobwarden/dashboard";
import { describe, expect, test, vi } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const boom = () => Promise.reject(new Error("boom"));

function printedLines() {
  const lines = [];
  vi.spyOn(console, "error").mockImplementation((line) => lines.push(line));
  return lines;
}

describe("a job's final failure", () => {
  test("is printed once when nobody listens or awaits, even beside metrics", async () => {
    const printed = printedLines();
    const queue = await openQueue(memoryStore(), { boom: { run: boom, attempts: 3, backoff: 0 } });
    await using _ = createMetrics({ queue });
    queue.on("finished", () => {});
    await queue.enqueue("boom");
    await queue.drain();
    expect(printed).toEqual(['jobwarden: Job 1 of task "boom" failed:']);
  });

  test.each([
    ["a listener", (queue) => queue.on("failed", () => {}) && queue.drain()],
    ["a wait", (queue, job) => Promise.all([job.outcome(), queue.drain()])],
    ["a subscriber", (queue, job) => job.subscribe(() => {}) && queue.drain()],
    ["run", (queue, job) => queue.run(job.id)],
    ["runOne", (queue) => queue.runOne()],
    ["a custom worker", async (queue) => (await (await queue.register()).dequeue()).start()],
  ])("is not printed when it goes to %s", async (_, runIt) => {
    const printed = printedLines();
    const queue = await openQueue(memoryStore(), { boom });
    const job = await queue.enqueue("boom");
    await runIt(queue, job);
    expect((await job.info()).state).toBe("failed");
    expect(printed).toEqual([]);
  });

  test("is only counted when there are many", async () => {
    const printed = printedLines();
    const queue = await openQueue(memoryStore(), { boom });
    await queue.enqueueMany("boom", range(25));
    await queue.drain();
    await queue.close();
    expect(printed.slice(9)).toEqual([
      'jobwarden: Job 10 of task "boom" failed:',
      "jobwarden: 15 more jobs failed:",
    ]);
  });

  test("is printed if the store fails the job, unless a wait has seen that", async () => {
    const printed = printedLines();
    const queue = await openTimed(memoryStore, { boom });
    const [awaited] = await queue.enqueueMany("boom", range(2), { expire: 10 });
    queue.pass(10);
    await awaited.outcome();
    await queue.drain();
    expect(printed).toEqual(['jobwarden: Job 2 of task "boom" failed:']);
  });
});

test.each(stores)("each job that $name ends has one event, and is counted", async ({ open }) => {
  const made = gate();
  const queue = await openTimed(open, {
    boom,
    idle() {},
    maker: (_, { enqueue }) => enqueue("child", "idle", 0, { delay: "1d" }).then(made.open),
  });
  await using metrics = createMetrics({ queue });
  const events = [];
  queue.on("failed", (event) => events.push([event.job.id, event.error.code, event.endedByStore]));
  queue.on("cancelled", ({ job, reason }) => events.push([job.id, reason]));
  const parent = await queue.enqueue("boom");
  const child = await queue.enqueue("idle", 0, { parents: [parent] });
  const expired = await queue.enqueue("idle", 0, { delay: "2m", expire: "1m" });
  queue.pass(60_000);
  await queue.drain();
  const late = await queue.enqueue("idle", 0, { parents: [parent] });
  const maker = await queue.enqueue("maker");
  const worker = await queue.register({ tasks: ["maker"] });
  await (await worker.dequeue()).execute();
  await maker.cancel("not needed");
  await queue.drain();
  expect(events.sort()).toEqual([
    [parent.id, undefined, undefined],
    [child.id, "PARENT_FAILED", true],
    [expired.id, "EXPIRED", true],
    [late.id, "PARENT_FAILED", true],
    [maker.id, "not needed"],
    [(await made.opened).id, "not needed"],
  ]);
  const text = await metrics.text();
  expect(text).toContain('job_outcomes_total{queue="default",task="idle",outcome="failed"} 3');
  expect(text).toContain('job_outcomes_total{queue="default",task="idle",outcome="cancelled"} 1');
  expect(text).not.toContain('job_run_seconds_count{queue="default",task="idle"}');
});

describe("a producer without a task's definition", () => {
  const shared = { unique: (order) => order, key: "k", queue: "billing" };

  async function errorsAfter(tasks, use) {
    const store = { ...memoryStore(), close: async () => {} };
    const ofWorker = await openQueue(store, {
      charge: { ...shared, run() {} },
      hook: { key: "k", keyConcurrency: 2, keyRate: { limit: 1, per: "1h" }, run() {} },
      plain() {},
    });
    await ofWorker.work();
    expect((await ofWorker.workers())[0]).not.toHaveProperty("internal");
    const producer = await openQueue(store, tasks);
    await use(producer);
    await producer.close();
    return producer.errors.splice(0).map(({ message }) => message);
  }

  test.each([undefined, { charge: {}, plain: {} }])("is warned once, given %j", async (tasks) => {
    const messages = await errorsAfter(tasks, async (queue) => {
      for (const task of ["plain", "charge", "charge"]) {
        await untilInfo(await queue.enqueue(task, 7, { key: "k" }), { state: "finished" });
      }
    });
    expect(messages).toEqual([
      expect.stringMatching(/"charge" .* without the unique and queue .* same definition in tasks/),
    ]);
  });

  test("is warned if it gives the key without the key's limits", async () => {
    const messages = await errorsAfter(undefined, async (queue) => {
      await untilInfo(await queue.enqueue("hook", 7, { key: "k" }), { state: "finished" });
    });
    expect(messages).toEqual([expect.stringContaining("without the keyConcurrency and keyRate")]);
  });

  test.each([
    ["has the definition", { charge: shared }, (queue) => queue.enqueue("charge", 7)],
    ["gives the options", undefined, (queue) => queue.enqueue("charge", 7, shared)],
    [
      "schedules it, where unique does not apply",
      undefined,
      (queue) => queue.schedule("s", { every: "1h", task: "charge", key: "k", queue: "billing" }),
    ],
  ])("is not warned if it %s", async (_, tasks, use) => {
    expect(await errorsAfter(tasks, use)).toEqual([]);
  });
});
