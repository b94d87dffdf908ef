import * as Effect from "effect/Effect";
import { FatalError, RetryAfterError } from "jobwarden";
import { createQueue } from "jobwarden/queue";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { coded, never, sleep } from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";
import { openQueue, openTimed, overlapMeter, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const double = (inputs) => inputs.map((n) => n * 2);
const inputsOf = (runMany) => runMany.mock.calls.map(([inputs]) => inputs);
const outcomesOf = (jobs) =>
  Promise.all(jobs.map((job) => job.await().catch((error) => error.code ?? error.message)));

describe.each(stores)("runMany on $name", ({ open }) => {
  test.each([
    [{ concurrency: 2 }, {}],
    [{}, { limits: { task: 2 } }],
  ])("a batch that has reached a limit does not wait for more: %j %j", async (limits, options) => {
    const runMany = vi.fn(double);
    const queue = await openQueue(open(), { task: { runMany, batchWait: "1h", ...limits } });
    const jobs = await queue.enqueueMany("task", range(4));
    await queue.work({ concurrency: 1, ...options });
    await outcomesOf(jobs);
    expect(inputsOf(runMany)).toEqual([
      [0, 1],
      [2, 3],
    ]);
  });

  test("after a split, a call gets inputs that the failed call has not changed", async () => {
    const runMany = (rows) => {
      for (const row of rows) row.price *= 100;
      if (rows.some(({ price }) => price < 0)) throw new Error("negative");
      return rows.map(({ price }) => price);
    };
    const queue = await openQueue(open(), { task: { runMany } });
    const rows = [1, 2, 3, -4].map((price) => ({ price }));
    const jobs = await queue.enqueueMany("task", rows);
    await queue.drain();
    expect(await outcomesOf(jobs)).toEqual([100, 200, 300, "negative"]);
  });

  test("a call has as many jobs of one key as keyConcurrency allows", async () => {
    const runMany = vi.fn(double);
    const queue = await openQueue(open(), { task: { runMany, key: "k", keyConcurrency: 5 } });
    await queue.enqueueMany("task", range(8));
    await queue.drain({ concurrency: 1 });
    expect(inputsOf(runMany)).toEqual([range(5), [5, 6, 7]]);
  });

  test("a call that awaits a job lends it the only slot, also after a split", async () => {
    const runMany = async (inputs) => {
      if (inputs.length > 1) throw new Error("too many");
      return [await (await queue.enqueue("plain", inputs[0])).await()];
    };
    const queue = await openQueue(open(), { task: { runMany }, plain: (n) => -n });
    const jobs = await queue.enqueueMany("task", [1, 2]);
    await queue.work({ concurrency: 1 });
    expect(await outcomesOf(jobs)).toEqual([-1, -2]);
  });

  test("a call that awaits a job which needs one of its keys gets DEADLOCK", async () => {
    const runMany = async (inputs) => {
      const child = await queue.enqueue("plain", 0, { key: "b" });
      const code = await child.await().catch((error) => error.code);
      return inputs.map(() => code);
    };
    const queue = await openQueue(open(), { task: { runMany, key: (key) => key }, plain() {} });
    const jobs = await queue.enqueueMany("task", ["a", "b"]);
    await queue.work({ concurrency: 1 });
    expect(await outcomesOf(jobs)).toEqual(["DEADLOCK", "DEADLOCK"]);
  });

  test("one call serves up to batchSize jobs, in order, each with its own result", async () => {
    const runMany = vi.fn(double);
    const queue = await openQueue(open(), {
      task: { runMany, batchSize: 4, batchWait: "1h" },
      plain: (n) => n,
    });
    const jobs = [
      ...(await queue.enqueueMany("task", range(10))),
      await queue.enqueue("plain", -1),
    ];
    expect((await queue.drain()).finished).toBe(11);
    expect(inputsOf(runMany)).toEqual([
      [0, 1, 2, 3],
      [4, 5, 6, 7],
      [8, 9],
    ]);
    expect(await outcomesOf(jobs)).toEqual([...double(range(10)), -1]);
    expect(runMany.mock.calls[2][1].jobs).toEqual(
      jobs
        .slice(8, 10)
        .map(({ id }) => ({ id, attempt: 1, attempts: 1, notes: {}, queue: "default" })),
    );
  });

  test("an Error among the results fails that job alone, which is retried by its own policy", async () => {
    const runMany = vi.fn((inputs, { jobs }) =>
      Effect.succeed(
        inputs.map((input, at) =>
          input === "fatal"
            ? new FatalError("never")
            : input === "flaky" && jobs[at].attempt === 1
              ? new Error("once")
              : input,
        ),
      ),
    );
    const queue = await openQueue(open(), { task: { runMany, attempts: 3, backoff: 0 } });
    const jobs = await queue.enqueueMany("task", ["good", "flaky", "fatal"]);
    await queue.drain();
    expect(await outcomesOf(jobs)).toEqual(["good", "flaky", "FATAL"]);
    expect(inputsOf(runMany)).toEqual([["good", "flaky", "fatal"], ["flaky"]]);
  });

  test("a call that throws or times out is split, until only the bad input fails", async () => {
    const runMany = vi.fn((inputs, { signal }) => {
      if (inputs.includes(2)) throw new Error("bad row");
      return inputs.includes(7) ? untilAborted(signal) : double(inputs);
    });
    const queue = await openQueue(open(), { task: { runMany, timeout: "1h" } });
    const jobs = [
      ...(await queue.enqueueMany("task", range(7))),
      await queue.enqueue("task", 7, { timeout: 20 }),
    ];
    await queue.drain();
    expect(await outcomesOf(jobs)).toEqual([0, 2, "bad row", 6, 8, 10, 12, "JOB_TIMEOUT"]);
    expect(inputsOf(runMany).map((inputs) => inputs.join(""))).toEqual([
      "01234567",
      "0123",
      "01",
      "23",
      "2",
      "3",
      "4567",
      "45",
      "67",
      "6",
      "7",
    ]);
    expect((await jobs[3].info()).errors).toEqual([]);
  });

  test("a thrown RetryAfterError postpones the whole batch after one call", async () => {
    const runMany = vi.fn(double).mockRejectedValueOnce(new RetryAfterError("1m", { hold: "all" }));
    const queue = await openTimed(open, { task: { runMany, batchSize: 3 } });
    await queue.enqueueMany("task", range(5));
    expect(await queue.drain()).toMatchObject({ retried: 3, finished: 0 });
    expect(runMany).toHaveBeenCalledTimes(1);
    queue.pass(60_000);
    expect((await queue.drain()).finished).toBe(5);
  });

  test("batchWait gathers jobs that come one by one, and a full batch does not wait", async () => {
    const runMany = vi.fn(double);
    const queue = await openQueue(open(), {
      slow: { runMany, batchSize: 3, batchWait: "1h" },
      quick: { runMany, batchWait: 30 },
    });
    await queue.work({ concurrency: 1 });
    const jobs = [];
    for (const n of range(3)) {
      jobs.push(await queue.enqueue("slow", n));
      if (n < 2) await untilInfo(jobs[n], { state: "running" });
    }
    await jobs[2].await();
    await (await queue.enqueue("quick", 9)).await();
    expect(inputsOf(runMany)).toEqual([[0, 1, 2], [9]]);
  });

  test.each([
    ["a spare slot", "hang", { spare: 1 }],
    ["a slot to lend", "awaitDelayed", {}],
  ])("a waiting batch takes new jobs while the worker has %s", async (_, other, options) => {
    const runMany = vi.fn(double);
    const queue = await openQueue(open(), {
      task: { runMany, batchSize: 3, batchWait: "1h" },
      hang: (_, { signal }) => untilAborted(signal),
      awaitDelayed: async (_, ctx) =>
        (await ctx.enqueue("later", "hang", null, { delay: "1h" })).await(),
    });
    const worker = await queue.work({ concurrency: 2, ...options });
    await untilInfo(await queue.enqueue(other), { state: "running" });
    const jobs = [];
    for (const n of range(3)) {
      jobs.push(await queue.enqueue("task", n));
      if (n < 2) await untilInfo(jobs[n], { state: "running" });
      // Long enough for the worker to find nothing more, and go to sleep.
      await sleep(30);
    }
    await jobs[2].await();
    expect(inputsOf(runMany)).toEqual([[0, 1, 2]]);
    await worker.stop({ grace: 0 });
  });

  test("a worker with a waiting batch and a spare slot does not spin", async () => {
    const store = await open();
    const exchange = vi.fn((...args) => store.exchange(...args));
    const tasks = { task: { runMany: double, batchWait: "1h" } };
    const queue = await openQueue({ ...store, exchange }, tasks, { pollInterval: 50 });
    await queue.enqueue("task", 1);
    const began = performance.now();
    await queue.work({ concurrency: 1, spare: 1 });
    await expect.poll(() => exchange.mock.calls.length).toBeGreaterThanOrEqual(14);
    // Each poll makes two claims, and opening the batch takes a few.
    expect(exchange.mock.calls.length).toBeLessThanOrEqual((performance.now() - began) / 25 + 8);
  });

  test("a stop runs the batch that is waiting, and one without grace gives its jobs back", async () => {
    const runMany = vi.fn(([input], { signal }) =>
      input === "hang" ? untilAborted(signal) : undefined,
    );
    const queue = await openQueue(open(), {
      task: { runMany, batchWait: "1h", batchSize: 2 },
      later() {},
    });
    const waiting = await queue.enqueue("task", "quick");
    const later = await queue.enqueue("later");
    const first = await queue.work();
    // The store shows a job as running before its worker has it. A later job's end shows that the batch is open.
    await later.await();
    expect([await statesOf([waiting]), inputsOf(runMany)]).toEqual([["running"], []]);
    await first.stop();
    const hanging = await queue.enqueueMany("task", ["hang", "hang"]);
    const second = await queue.work();
    await expect.poll(() => runMany.mock.calls.length).toBe(2);
    await second.stop({ grace: 0 });
    expect(await statesOf([waiting, ...hanging])).toEqual(["finished", "waiting", "waiting"]);
    expect([runMany.mock.calls.length, (await hanging[0].info()).errors]).toEqual([2, []]);
  });

  test("cancelling one job drops its result, and cancelling all aborts the call", async () => {
    let finish = gate();
    const runMany = vi.fn((inputs, { signal }) =>
      Promise.race([finish.opened.then(() => inputs), untilAborted(signal)]),
    );
    const queue = await openQueue(open(), { task: { runMany, batchSize: 2, batchWait: "1h" } });
    const worker = await queue.work({ concurrency: 1, commandInterval: 10 });
    const jobs = await queue.enqueueMany("task", range(2));
    await expect.poll(() => runMany.mock.calls.length).toBe(1);
    await jobs[0].cancel();
    finish.open();
    expect(await outcomesOf(jobs)).toEqual(["CANCELLED", 1]);
    expect(runMany.mock.calls[0][1].signal.aborted).toBe(false);
    finish = gate();
    await queue.enqueueMany("task", range(2));
    await expect.poll(() => runMany.mock.calls.length).toBe(2);
    await queue.cancelMany({});
    await expect.poll(() => worker.stats().running).toBe(0);
    expect(runMany.mock.calls[1][1].signal.aborted).toBe(true);
    expect(runMany).toHaveBeenCalledTimes(2);
  });

  test("a call takes one slot, while the limits of tasks and keys count jobs", async () => {
    const calls = overlapMeter();
    const runMany = vi.fn(() =>
      calls.during(() => new Promise((resolve) => setTimeout(resolve, 5))),
    );
    const queue = await openQueue(open(), {
      free: { runMany, batchSize: 5 },
      limited: { runMany, concurrency: 3 },
      local: { runMany },
      keyed: { runMany, key: (input) => input[0] },
    });
    const drainWith = async (task, inputs, options) => {
      await queue.enqueueMany(task, inputs);
      await queue.drain(options);
      return runMany.mock.calls.splice(0).map(([given]) => given.join(" "));
    };
    expect(await drainWith("free", range(30), { concurrency: 2, prefetch: 3 })).toHaveLength(6);
    expect(calls.max).toBeLessThanOrEqual(2);
    expect(await drainWith("limited", range(5))).toEqual(["0 1 2", "3 4"]);
    expect(await drainWith("local", range(3), { limits: { local: 2 } })).toEqual(["0 1", "2"]);
    expect(await drainWith("keyed", ["a1", "a2", "b1"])).toEqual(["a1 b1", "a2"]);
  });

  test("a job that has lost a worker runs alone", async () => {
    const runMany = vi.fn(double).mockImplementationOnce(never);
    const queue = await openTimed(open, { task: { runMany } });
    await queue.enqueueMany("task", range(2));
    const lost = await queue.register({ missingAfter: "1h" });
    await Promise.all([lost.dequeue(), lost.dequeue()]);
    queue.pass(7_200_000);
    await queue.repair();
    await queue.enqueueMany("task", [2, 3]);
    runMany.mockReset().mockImplementation(double);
    await queue.drain();
    expect(inputsOf(runMany)).toEqual([[0], [1], [2, 3]]);
  });

  test("a parent can await batched children with a single slot", async () => {
    const queue = await openQueue(open(), {
      child: { runMany: double },
      parent: async (_, ctx) => outcomesOf(await ctx.enqueueMany("all", "child", range(5))),
    });
    const job = await queue.enqueue("parent");
    await queue.drain();
    expect(await job.await()).toEqual(double(range(5)));
  });
});

describe("runMany", () => {
  test("a job whose input no longer fits the schema fails before the call", async () => {
    const runMany = vi.fn(double);
    let isStrict = false;
    const schema = z
      .number()
      .refine((n) => !isStrict || n > 0)
      .transform((n) => n + 10);
    const queue = await openQueue("memory:", { task: { runMany, schema, attempts: 3 } });
    const jobs = await queue.enqueueMany("task", range(3));
    isStrict = true;
    await queue.drain();
    expect(await outcomesOf(jobs)).toEqual(["INVALID", 22, 24]);
    expect(runMany).toHaveBeenCalledTimes(1);
  });

  test("middleware wraps the call, and notes go to every job", async () => {
    const seen = [];
    const middleware = [
      (input, ctx, next) => seen.push([input, ctx.task, ctx.jobs.length]) && next(),
    ];
    const queue = await openQueue(
      "memory:",
      { task: { runMany: (_, ctx) => ctx.note({ isSent: true }) } },
      { middleware },
    );
    await queue.enqueueMany("task", range(2));
    await queue.drain();
    expect(seen).toEqual([[[0, 1], "task", 2]]);
    expect((await queue.jobs({ notes: ["isSent"], states: ["finished"] })).total).toBe(2);
  });

  test("run, runOne and a custom worker make a batch of one", async () => {
    const queue = await openQueue("memory:", { task: { runMany: double, batchWait: "1h" } });
    const jobs = await queue.enqueueMany("task", [1, 2, 3, 4]);
    expect(await queue.run(jobs[3].id)).toEqual({ status: "finished", value: 8 });
    expect((await queue.runOne()).outcome.value).toBe(2);
    const worker = await queue.register();
    expect((await (await worker.dequeue()).start()).value).toBe(4);
    const dequeued = await worker.dequeue();
    expect(await dequeued.execute()).toBe(6);
  });

  test("a call that ignores its timeout is abandoned once", async () => {
    const queue = await openQueue("memory:", { task: { runMany: never, timeout: 5 } });
    const job = await queue.enqueue("task");
    await queue.drain({ abandonAfter: 5 });
    await expect(job.await()).rejects.toEqual(coded("JOB_TIMEOUT"));
    await expect.poll(() => queue.errors.length).toBe(1);
    expect(queue.errors.splice(0)).toEqual([coded("ABANDONED")]);
  });

  test.each([
    ["too few results", () => [1], /an array of 2 results/],
    ["promises", (inputs) => inputs.map(async (n) => n), /not of promises/],
    ["a step", (_, ctx) => ctx.step("a", () => 1), /ctx.step cannot be used in runMany/],
  ])("%s fail the jobs with a clear error", async (_, runMany, message) => {
    const queue = await openQueue("memory:", { task: { runMany } });
    const jobs = await queue.enqueueMany("task", range(2));
    await queue.drain();
    for (const job of jobs) await expect(job.await()).rejects.toThrow(message);
  });

  test.each([
    [{ runMany: double, run: double }, /either run or runMany/],
    [{ run: double, batchSize: 5 }, /need runMany/],
    [{ runMany: double, batchSize: 1001 }, /from 1 to 1000/],
    [{ runMany: double, batchWait: Number.POSITIVE_INFINITY }, /finite/],
    [{ runMany: double, maxLosses: 0 }, /maxLosses cannot be 0/],
  ])("the definition %o is refused", (task, message) =>
    expect(createQueue({ store: "memory:", tasks: { task } })).rejects.toThrow(message),
  );
});
