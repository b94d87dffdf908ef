import { RetryAfterError } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

/** A handler that records its inputs, and throws `error` the first time that it is called. */
function busyOnce(error) {
  const starts = [];
  const run = (input) => {
    if (starts.push(input) === 1) throw error;
  };
  return { starts, run };
}

describe.each(stores)("RetryAfterError on $name", ({ open }) => {
  test("postpones a job without spending an attempt, until maxPostponements", async () => {
    const attempts = [];
    function run(_, { attempt }) {
      attempts.push(attempt);
      throw new RetryAfterError("30s");
    }
    const queue = await openTimed(open, { task: { run, attempts: 2, maxPostponements: 2 } });
    const events = [];
    queue.on("retrying", ({ attempt, delay, isPostponed }) =>
      events.push([attempt, delay, isPostponed]),
    );
    const job = await queue.enqueue("task");
    expect(await queue.drain()).toEqual({ finished: 0, failed: 0, retried: 1 });
    expect(await job.info()).toMatchObject({
      waitsFor: "delay",
      postponements: 1,
      retries: 0,
      errors: [],
    });
    for (const ms of [29_999, 1, 30_000, 30_000]) {
      queue.pass(ms);
      await queue.drain();
    }
    expect(attempts).toEqual([1, 1, 1, 2]);
    expect(events).toEqual([true, true, undefined].map((isPostponed) => [1, 30_000, isPostponed]));
    await expect(job.await()).rejects.toMatchObject({
      code: "RESTART_LIMIT",
      cause: expect.any(RetryAfterError),
    });
    await job.retry({ maxPostponements: 0, attempts: 1 });
    expect((await job.info()).postponements).toBe(0);
    expect(await queue.drain()).toMatchObject({ failed: 1 });
  });

  test("hold: key stops the key's jobs of every task, on every worker", async () => {
    const { starts, run } = busyOnce(new RetryAfterError("1m", { hold: "key" }));
    const definition = { run, key: (input) => input[0], keyConcurrency: 5 };
    const queue = await openTimed(open, { one: definition, other: definition });
    await queue.enqueueMany("one", ["a1", "a2", "b1"]);
    await queue.enqueue("other", "a3");
    await queue.drain();
    await queue.enqueueMany("one", ["a4", "b2"]);
    queue.pass(59_999);
    await queue.drain({ concurrency: 3 });
    expect(starts).toEqual(["a1", "b1", "b2"]);
    expect(await queue.locks()).toEqual([
      {
        name: "jobwarden:hold:key:a",
        owner: "RetryAfterError",
        expires: new Date(queue.clock.now + 1),
      },
    ]);
    queue.pass(1);
    expect((await queue.drain()).finished).toBe(4);
  });

  test("hold: all stops one task, prefetched jobs too, and unlock ends it", async () => {
    const { starts, run } = busyOnce(new RetryAfterError("1h", { hold: "all" }));
    const name = "t".repeat(200);
    const queue = await openQueue(open(), { [name]: run, other() {} });
    const jobs = await queue.enqueueMany(name, range(4));
    const other = await queue.enqueue("other");
    await queue.work({ concurrency: 1, prefetch: 10 });
    await other.await();
    await expect.poll(() => statesOf(jobs)).toEqual(Array(4).fill("waiting"));
    expect(starts).toEqual([0]);
    await expect(queue.run(jobs[1].id)).rejects.toThrow(/by a hold/);
    expect(await queue.unlock(`jobwarden:hold:task:${name}`)).toBe(1);
    await jobs[3].await();
    expect(starts).toEqual([0, 1, 2, 3]);
  });

  test("a worker wakes by itself when a task's hold ends", async () => {
    const { run } = busyOnce(new RetryAfterError(100, { hold: "all" }));
    const queue = await openQueue(
      open(),
      { task: { run, maxPostponements: 0 } },
      { pollInterval: "1h" },
    );
    const [first, second] = await queue.enqueueMany("task", range(2));
    const failed = first.outcome();
    await queue.work({ concurrency: 1 });
    await untilInfo(second, { state: "finished" });
    expect(await failed).toMatchObject({ error: { code: "RESTART_LIMIT" } });
    const [a, b] = [await first.info(), await second.info()];
    expect(b.started - a.finished).toBeGreaterThanOrEqual(99);
  });

  test("a job that was claimed while the hold was on its way does not start", async () => {
    const [claimed, thrown, answer] = [gate(), gate(), gate()];
    const store = await open();
    async function exchange(reports, request) {
      const result = await store.exchange(reports, request);
      if (result.jobs.some(({ input }) => input === '"late"'))
        await Promise.all([claimed.open(), answer.opened]);
      return result;
    }
    const run = vi.fn(async () => {
      await claimed.opened;
      thrown.open();
      throw new RetryAfterError("1h", { hold: "all" });
    });
    const queue = await openQueue({ ...store, exchange }, { task: run });
    const first = await queue.enqueue("task", "first");
    await queue.work();
    await untilInfo(first, { state: "running" });
    const late = await queue.enqueue("task", "late");
    await thrown.opened;
    await new Promise(setImmediate);
    answer.open();
    await untilInfo(late, { state: "waiting", started: undefined });
    expect(run).toHaveBeenCalledTimes(1);
  });
});
