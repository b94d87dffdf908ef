import * as Effect from "effect/Effect";
import { isolate } from "jobwarden";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate } from "../support/index.js";
import { openQueue, openTimed, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const codeOf = (promise) => promise.catch((error) => error.code);

describe.each(stores)("steps on $name", ({ open }) => {
  test("a retry skips the steps that finished, until the job itself has", async () => {
    const done = [];
    async function run(_, { step, attempt }) {
      const take = (name, value) => step(name, () => done.push(name) && value);
      const results = [await take("a\0", new Map([[1n, new Date(0)]])), await take("__proto__")];
      await step("flaky", () => attempt > 1 || Promise.reject(new Error("again")));
      return [...results, await take("last", Effect.succeed(3))];
    }
    const queue = await openQueue(open(), { task: { run, attempts: 2, backoff: 0 } });
    const job = await queue.enqueue("task");
    await queue.drain();
    expect(await job.await()).toEqual([new Map([[1n, new Date(0)]]), undefined, 3]);
    expect(done.splice(0)).toEqual(["a\0", "__proto__", "last"]);
    expect(Object.keys((await job.info()).steps)).toHaveLength(4);
    await job.retry();
    await queue.drain();
    expect(done).toHaveLength(3);
  });

  test.each(["step", "enqueue"])(
    "a rescued job goes on, and its lost worker's %s is refused",
    async (late) => {
      const [stalled, wake, refused, finish] = [gate(), gate(), gate(), gate()];
      const first = vi.fn(() => "first");
      async function task(_, { step, enqueue, signal }) {
        const isLost = first.mock.calls.length === 0;
        await step("first", first);
        if (!isLost) return step("second", () => finish.opened);
        stalled.open();
        await wake.opened;
        const write = late === "step" ? step("second", () => "stale") : enqueue("second", "task");
        refused.open({ code: await codeOf(write), isAborted: signal.aborted });
      }
      const queue = await openTimed(open, { task });
      const job = await queue.enqueue("task");
      const silent = { missingAfter: "1h", heartbeatInterval: "30m", commandInterval: "1h" };
      const lost = await queue.work({ ...silent, concurrency: 1 });
      await stalled.opened;
      queue.pass(2 * 3_600_000);
      await queue.repair();
      const { id } = await queue.work(silent);
      await untilInfo(job, { state: "running", worker: id, losses: 1 });
      wake.open();
      expect(await refused.opened).toEqual({ code: "WORKER_LOST", isAborted: true });
      await lost.stop();
      finish.open("fresh");
      expect(await job.await()).toBe("fresh");
      expect((await job.info()).steps).toEqual({ first: "first", second: "fresh" });
      expect(first).toHaveBeenCalledTimes(1);
      expect((await queue.jobs()).total).toBe(1);
    },
  );

  test("a snooze frees the slot, spends no attempt, and keeps the job's place in its key", async () => {
    const seen = [];
    async function task(name, { snooze, attempt }) {
      if (seen.push(`${name} ${attempt}`) === 1) await snooze("1m");
      return name;
    }
    const queue = await openTimed(open, { task });
    const [job] = await queue.enqueueMany("task", ["sleepy", "behind"], { key: "k" });
    await queue.enqueue("task", "other");
    expect(await queue.drain()).toEqual({ finished: 1, failed: 0, retried: 0 });
    const delayed = new Date(queue.clock.now + 60_000);
    expect(await job.info()).toMatchObject({ waitsFor: "delay", delayed, errors: [], retries: 0 });
    queue.pass(60_000);
    await queue.drain();
    expect(seen).toEqual(["sleepy 1", "other 1", "sleepy 1", "behind 1"]);
  });
});

async function outcomeOf(task, options?) {
  const queue = await openQueue(memoryStore(), { task }, options);
  const job = await queue.enqueue("task");
  await queue.drain();
  return job.info();
}

test("a snooze stands even if the handler catches it or does not await it, and no more work starts", async () => {
  const work = vi.fn();
  async function caught(_, { snooze, step, enqueue }) {
    await snooze("1h").catch(() => {});
    await Promise.allSettled([step("late", work), enqueue("child", "task").then(work)]);
  }
  for (const task of [caught, (_, { snooze }) => void snooze("1h")])
    expect(await outcomeOf(task)).toMatchObject({ state: "waiting", waitsFor: "delay" });
  expect(work).not.toHaveBeenCalled();
});

test("a step gives what a rerun would get, and one that threw can be tried again", async () => {
  class Point {
    x = 1;
  }
  const { result } = await outcomeOf(async (_, { step }) => {
    await step("point", () => Promise.reject(new Error("again"))).catch(() => {});
    return { isInstance: (await step("point", () => new Point())) instanceof Point };
  });
  expect(result).toEqual({ isInstance: false });
});

test.each([
  ["a name used twice", ({ step }) => step("a", String).then(() => step("a", String)), "INVALID"],
  ["no name", ({ step }) => step(String), "INVALID"],
  ["a promise for work", ({ step }) => step("b", Promise.resolve()), "INVALID"],
  ["a result that cannot be stored", ({ step }) => step("b", () => String), "INVALID"],
  ["too large a result", ({ step }) => step("b", () => "x".repeat(2000)), "TOO_LARGE"],
  ["a snooze with no unit", ({ snooze }) => snooze("5"), "INVALID"],
  ["a child with no name", ({ enqueue }) => enqueue("task", { n: 1 }), "INVALID"],
  [
    "a child in a transaction",
    ({ enqueue }) => enqueue("b", "task", 0, { transaction: {} }),
    "INVALID",
  ],
])("%s fails the attempt", async (_, use, code) => {
  const { state, error, steps } = await outcomeOf((_, ctx) => use(ctx), { maxSize: 1000 });
  expect(state).toBe("failed");
  expect(error.code).toBe(code);
  expect(steps).not.toHaveProperty("b");
});

test.each(["thread", "process"])("a handler in a %s has the whole context", async (mode) => {
  const url = new URL("fixtures/task-context.js", import.meta.url);
  const work = isolate(url, { mode, size: 1, init: "init", data: "eu" });
  onTestFinished(() => work.stop({ grace: 0 }));
  const tasks = {
    everything: { run: work.task("everything"), attempts: 2, backoff: 0 },
    sleepy: work.task("sleepy"),
    stuck: work.task("stuck"),
    double: (n) => n * 2,
    boom: () => Promise.reject(Object.assign(new Error("boom"), { code: "E_BOOM" })),
  };
  const queue = await openQueue(memoryStore(), tasks, { app: "of the parent" });
  await queue.work({ concurrency: 1 });
  const job = await queue.enqueue("everything", 1, { parents: [await queue.enqueue("double", 5)] });
  const value = await job.await();
  const { errors, notes } = await job.info();
  expect(value).toEqual({
    app: { region: "eu" },
    token: errors[0].error.token,
    parents: [10],
    values: [2, 4, 6],
    codes: ["E_BOOM", "AWAIT_TIMEOUT", "INVALID", "INVALID"],
  });
  expect(notes).toEqual({ seen: true });
  expect((await queue.jobs({ tasks: ["double"] })).total).toBe(5);

  const stuck = await queue.enqueue("stuck");
  await untilInfo(stuck, { steps: { late: expect.any(Array) } });
  await stuck.cancel();
  expect((await queue.jobs({ states: ["cancelled"] })).total).toBe(2);
  expect(await (await queue.enqueue("sleepy")).await()).toBe(1);
});

test.each(["thread", "process"])(
  "a handler in a %s can wait for a child in the same isolate",
  async (mode) => {
    const work = isolate(new URL("fixtures/task-context.js", import.meta.url), { mode, size: 1 });
    onTestFinished(() => work.stop({ grace: 0 }));
    const queue = await openQueue(memoryStore(), { countDown: work.task("countDown") });
    await queue.work({ concurrency: 1 });
    expect(await (await queue.enqueue("countDown", 2)).await()).toEqual([2, 1]);
    await expect.poll(() => work.runners()).toHaveLength(1);
  },
);
