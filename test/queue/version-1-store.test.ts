import { RetryAfterError } from "jobwarden";
import { expect, test, vi } from "vitest";
import { range } from "../support/index.js";
import { openQueue, openTimed } from "../support/queue.js";
import { version1Store } from "../support/stores-version-1.js";

test("a store of version 1 runs steps, children, keys, rates and prefetch", async () => {
  const queue = await openQueue(version1Store(), {
    leaf: { run: (n) => n, rate: { limit: 10, per: "1h" } },
    async top(n, { step, enqueue }) {
      const child = await enqueue("child", "leaf", await step("double", () => n * 2), { key: "k" });
      return child.await();
    },
  });
  const batch = await queue.enqueueBatch("top", range(3));
  await queue.work({ concurrency: 2, prefetch: 2 });
  expect(await batch.await()).toEqual([0, 2, 4]);
  expect((await queue.jobs()).total).toBe(6);
});

test("on a store of version 1, run gives an ended job one attempt", async () => {
  const run = vi.fn(() => Promise.reject(new Error("no")));
  const queue = await openQueue(version1Store(), { task: { run, attempts: 3, backoff: 0 } });
  const job = await queue.enqueue("task");
  await job.cancel();
  await queue.run(job.id);
  expect((await job.info()).state).toBe("failed");
  expect(run).toHaveBeenCalledTimes(1);
});

test("on a store of version 1, a job that run reopened and could not claim is not stranded", async () => {
  let isBroken = false;
  const open = (options) => {
    const store = version1Store(options);
    const exchange = (...args) =>
      isBroken ? Promise.reject(new Error("bug")) : store.exchange(...args);
    return { ...store, exchange };
  };
  const queue = await openTimed(open, { task() {} });
  const job = await queue.enqueue("task");
  await queue.drain();
  isBroken = true;
  await expect(queue.run(job.id)).rejects.toThrow("bug");
  isBroken = false;
  queue.pass(60_000);
  expect((await queue.drain()).finished).toBe(1);
});

test("a store of version 1 has notes, sleeps and runMany, and refuses what it cannot do", async () => {
  const queue = await openTimed(version1Store, {
    sleep: (_, ctx) => ctx.sleep("a", 10).then(() => ctx.notes.by),
    many: { runMany: (inputs) => inputs },
    wait: (_, ctx) => ctx.waitFor("a"),
    busy: () => Promise.reject(new RetryAfterError(1)),
  });
  const jobs = [];
  for (const task of ["sleep", "many", "wait", "busy"])
    jobs.push(await queue.enqueue(task, 1, { notes: { by: "team" } }));
  await queue.drain();
  queue.pass(10);
  await queue.drain();
  expect([await jobs[0].await(), await jobs[1].await()]).toEqual(["team", 1]);
  const refused = [
    () => jobs[2].await(),
    () => jobs[3].await(),
    () => jobs[0].send("a"),
    () => queue.enqueue("many", 1, { unique: { key: "k", for: "1h" } }),
    () => queue.cancelMany({ keys: ["k"] }),
    async () => queue.jobs({ unique: ["k"] }),
  ];
  for (const call of refused)
    await expect(call()).rejects.toThrow(/version 2 of the Store interface/);
});
