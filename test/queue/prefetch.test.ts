import { createPool } from "jobwarden";
import { describe, expect, test } from "vitest";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";
import { holding } from "./holding.js";

const ONE_AT_A_TIME = { concurrency: 1, prefetch: 10 };

describe.each(stores)("prefetch on $name", ({ open }) => {
  test("is kept while a handler awaits a pool job", async () => {
    await using pool = createPool();
    const held = holding();
    const task = (input, ctx) => pool.asyncPerform(() => held.run(input, ctx));
    const queue = await openQueue(open(), { task });
    const jobs = await queue.enqueueMany("task", range(4));
    await queue.work(ONE_AT_A_TIME);
    await held.hasStarted([0]);
    held.end(0);
    await untilInfo(jobs[0], { state: "finished" });
    const states = await statesOf(jobs.slice(1));
    held.end(1, 2, 3);
    expect(states).toEqual(["running", "running", "running"]);
  });

  test("does not hold up a child that a handler awaits", async () => {
    const queue = await openQueue(open(), {
      leaf: (n) => n,
      top: async (n, ctx) => (await ctx.enqueue("child", "leaf", n)).await(),
    });
    const batch = await queue.enqueueBatch("top", range(5));
    await queue.work(ONE_AT_A_TIME);
    expect(await batch.await()).toEqual(range(5));
  });

  test("keeps the order if it gives a job back while a claim is on its way", async () => {
    const store = await open();
    const [lastClaimed, mayAnswer] = [gate(), gate()];
    async function exchange(reports, request) {
      const answer = await store.exchange(reports, request);
      if (answer.jobs.some(({ id }) => String(id) === last.id)) {
        lastClaimed.open();
        await mayAnswer.opened;
      }
      return answer;
    }
    const started = [];
    async function task(number) {
      started.push(number);
      if (number !== 1) return;
      await lastClaimed.opened;
      // The wait makes the worker give job 2 back. The slot is free again when job 3 arrives.
      await Promise.race([delayed.await(), new Promise(setImmediate)]);
      setImmediate(mayAnswer.open);
    }
    const queue = await openQueue({ ...store, exchange }, { task });
    const delayed = await queue.enqueue("task", "delayed", { delay: "1h" });
    const last = (await queue.enqueueMany("task", range(4)))[3];
    await queue.work({ concurrency: 1, prefetch: 2 });
    await expect.poll(() => started).toHaveLength(4);
    expect(started).toEqual(range(4));
  });

  test("does not start a job after its expiry", async () => {
    const held = holding();
    const queue = await openTimed(open, { task: held.run });
    await queue.enqueue("task", "first");
    const late = await queue.enqueue("task", "late", { expire: "1m" });
    const last = await queue.enqueue("task", "last");
    await queue.work(ONE_AT_A_TIME);
    await held.hasStarted(["first"]);
    await untilInfo(late, { state: "waiting", started: undefined });
    queue.pass(60_000);
    held.end("first", "late", "last");
    await last.await();
    await expect(late.await()).rejects.toMatchObject({ code: "EXPIRED" });
    expect(held.started).toEqual(["first", "last"]);
  });

  test("neither uses up a task's rate nor lets starts exceed it", async () => {
    const held = holding();
    const queue = await openTimed(open, { task: { run: held.run, rate: { limit: 3, per: "1m" } } });
    const jobs = await queue.enqueueMany("task", range(8));
    await queue.work(ONE_AT_A_TIME);
    await held.hasStarted([0]);
    await untilInfo(jobs[1], { state: "waiting" });
    queue.pass(60_000);
    held.end(...range(8));
    await jobs[3].await();
    await queue.drain();
    expect(held.started).toEqual(range(4));
  });

  test("does not hold a job that the loss of its worker would fail", async () => {
    const held = holding();
    const queue = await openQueue(open(), { task: { run: held.run, maxLosses: 0 } });
    const [, second] = await queue.enqueueMany("task", range(2));
    await queue.work(ONE_AT_A_TIME);
    await held.hasStarted([0]);
    await untilInfo(second, { state: "waiting", started: undefined });
    held.end(0, 1);
    expect(await second.await()).toBe(1);
  });

  test("lets a job that is rerun take new inputs until it starts", async () => {
    const held = holding();
    const queue = await openQueue(open(), { task: held.run });
    const options = { unique: { key: "u", mode: "rerun" } };
    await queue.enqueue("task", "first");
    const job = await queue.enqueue("task", "stale", options);
    await queue.work(ONE_AT_A_TIME);
    await held.hasStarted(["first"]);
    await untilInfo(job, { state: "waiting" });
    await queue.enqueue("task", "latest", options);
    held.end("first", "stale", "latest");
    expect(await job.await()).toBe("latest");
  });

  test("gives a job back at a stop as if it had never been claimed", async () => {
    const held = holding();
    const queue = await openQueue(open(), { task: held.run });
    const [, second] = await queue.enqueueMany("task", range(2));
    const { delayed } = await second.info();
    const worker = await queue.work(ONE_AT_A_TIME);
    await held.hasStarted([0]);
    await worker.stop({ grace: 0 });
    expect(await second.info()).toMatchObject({ state: "waiting", started: undefined, delayed });
  });
});
