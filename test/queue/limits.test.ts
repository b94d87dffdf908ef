import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const echo = (input) => input;

describe.each(stores)("unique jobs on $name", ({ open }) => {
  test("a duplicate of an unfinished job of the same task is that job, in bulk too", async () => {
    const queue = await openQueue(open(), { echo, other: echo });
    const first = await queue.enqueue("echo", "a1", { unique: "a" });
    const unique = (text) => (text === "free" ? undefined : text[0]);
    const jobs = await queue.enqueueMany("echo", ["a2", "b1", "b2", "free", "free"], { unique });
    expect(jobs.map(({ isNew }) => isNew)).toEqual([false, true, false, true, true]);
    expect(jobs[0].id).toBe(first.id);
    expect(jobs[2].id).toBe(jobs[1].id);
    expect((await queue.enqueue("other", 0, { unique: "a" })).isNew).toBe(true);
    expect(await queue.drain()).toMatchObject({ finished: 5 });
    expect(await jobs[0].await()).toBe("a1");
    expect(await jobs[2].await()).toBe("b1");
    expect((await queue.enqueue("echo", "a3", { unique: "a" })).isNew).toBe(true);
    await expect(first.retry()).rejects.toMatchObject({ code: "CONFLICT" });
  });

  test("a debounced job runs with the last input, once its triggers have paused", async () => {
    const unique = { key: "u", mode: "debounce" };
    const queue = await openTimed(open, { save: { run: echo, unique, delay: 100 } });
    const jobs = [];
    for (const input of range(3)) {
      jobs.push(await queue.enqueue("save", input));
      queue.pass(99);
      expect(await queue.drain()).toMatchObject({ finished: 0 });
    }
    queue.pass(1);
    expect(await queue.drain()).toMatchObject({ finished: 1 });
    expect(await Promise.all(jobs.map((job) => job.await()))).toEqual([2, 2, 2]);
  });

  test("triggers during a run cause one more run after it, with the latest input", async () => {
    const release = gate();
    const seen = [];
    const run = (input) => seen.push(input) && release.opened;
    const sync = { run, unique: { key: "u", mode: "rerun" }, keyConcurrency: 3 };
    const queue = await openQueue(open(), { sync });
    await queue.work();
    await untilInfo(await queue.enqueue("sync", 0), { state: "running" });
    const more = await Promise.all([1, 2, 3].map((input) => queue.enqueue("sync", input)));
    expect(more.map(({ isNew }) => isNew)).toEqual([true, false, false]);
    expect(await more[0].info()).toMatchObject({ waitsFor: "key", unique: "u", key: undefined });
    release.open();
    await more[2].await();
    expect(seen).toEqual([0, 3]);
  });
});

describe.each(stores)("limits on $name", ({ open }) => {
  test("a key keeps its order through a backoff and a priority, and holds up no other job", async () => {
    const order = [];
    function run(input, { attempt }) {
      order.push(input);
      if (input === "a1" && attempt === 1) throw new Error("again");
    }
    const key = (input) => input[0];
    const queue = await openTimed(open, { step: { run, key, attempts: 2, backoff: 100 } });
    await queue.enqueueMany("step", ["a1", "a2", "b1"]);
    await queue.enqueue("step", "a3", { priority: 9 });
    await queue.drain({ concurrency: 4 });
    expect(order.splice(0)).toEqual(["a1", "b1"]);
    queue.pass(100);
    await queue.drain({ concurrency: 4 });
    expect(order).toEqual(["a1", "a2", "a3"]);
  });

  test.each([
    ["a task", { rate: { limit: 2, per: "1s" } }, [2, 0, 2]],
    ["each key", { key: (n) => n % 2, keyRate: { limit: 2, per: "1s" } }, [4, 0, 2]],
  ])("the rate of %s reopens when its window has passed", async (_, limits, counts) => {
    const queue = await openTimed(open, { limited: { run: echo, ...limits } });
    await queue.enqueueMany("limited", range(6));
    const ran = [];
    for (const ms of [0, 999, 1]) {
      queue.pass(ms);
      ran.push((await queue.drain({ concurrency: 8 })).finished);
    }
    expect(ran).toEqual(counts);
  });

  test.each([
    ["a task", { concurrency: 3 }, 3],
    ["each key", { key: (n) => n % 2, keyConcurrency: 2 }, 4],
  ])(
    "two workers together fill the concurrency of %s, and go on with other work",
    async (_, limits, max) => {
      const release = gate();
      const queue = await openQueue(open(), {
        echo,
        slow: { run: () => release.opened, ...limits },
      });
      const jobs = await queue.enqueueMany("slow", range(8));
      await Promise.all([queue.work(), queue.work()]);
      const running = async () => (await statesOf(jobs)).filter((state) => state === "running");
      await expect.poll(running).toHaveLength(max);
      await (await queue.enqueue("echo", 0)).await();
      expect(await running()).toHaveLength(max);
      release.open();
      await Promise.all(jobs.map((job) => job.await()));
    },
  );

  test("a paused queue takes jobs but starts none, while its running jobs and other queues go on", async () => {
    const release = gate();
    const queue = await openQueue(open(), { echo, slow: () => release.opened });
    await queue.work({ queues: ["default", "mail"] });
    const running = await queue.enqueue("slow", 0, { queue: "mail" });
    await untilInfo(running, { state: "running" });
    await queue.pause("mail");
    const held = await queue.enqueue("echo", "held", { queue: "mail" });
    release.open();
    await Promise.all([running.await(), (await queue.enqueue("echo", 0)).await()]);
    expect(await statesOf([running, held])).toEqual(["finished", "waiting"]);
    await queue.resume("mail");
    expect(await held.await()).toBe("held");
  });
});

test("a key's rate throttles a job that is rerun", async () => {
  const sync = { run: echo, unique: { key: "u", mode: "rerun" }, keyRate: { limit: 1, per: 100 } };
  const queue = await openTimed(memoryStore, { sync });
  const ran = [];
  for (const ms of [0, 50, 50]) {
    queue.pass(ms);
    await queue.enqueue("sync", ms);
    ran.push((await queue.drain()).finished);
  }
  expect(ran).toEqual([1, 0, 1]);
});

test.each([
  { unique: { key: "u", mode: "debounce" } },
  { unique: { mode: "rerun" } },
  { unique: { key: "u", mode: "replace" } },
  { unique: true },
  { keyConcurrency: 2 },
  { key: "k", keyConcurrency: 0 },
  { unique: "u", keyRate: { limit: 1, per: 1 } },
  { unique: { key: "u", mode: "rerun" }, keyConcurrency: 2 },
  { concurrency: 1 },
])("%j is refused", async (options) => {
  const queue = await openQueue(memoryStore(), { echo });
  await expect(queue.enqueue("echo", 0, options)).rejects.toMatchObject({ code: "INVALID" });
  expect((await queue.jobs()).total).toBe(0);
});
