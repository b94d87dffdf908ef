import { awaitMany, createPool, whereis } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import {
  coded,
  fakeTime,
  gauge,
  never,
  occupy,
  settle,
  sleep,
  testPool,
} from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const states = (jobs) => jobs.map((job) => job.state);

describe("size", () => {
  test("bounds the handlers, and workers start on demand", async () => {
    const pool = testPool({ size: 3 });
    const meter = gauge();
    expect(pool.workers()).toEqual([]);
    await pool.map(range(10), () => meter.during());
    expect(meter.max).toBe(3);
    expect(pool.workers()).toHaveLength(3);
  });

  test("grows at once, and shrinks as running jobs finish", async () => {
    const pool = testPool({ size: 1 });
    const releases = range(5).map(() => occupy(pool));
    pool.resize(3);
    expect(pool.stats()).toMatchObject({ running: 3, waiting: 2 });
    pool.resize(1);
    for (const release of releases.slice(0, 3)) release();
    await settle();
    expect(pool.stats()).toMatchObject({ running: 1, waiting: 1, finished: 3 });
    expect(pool.workers()).toHaveLength(1);
    expect(() => pool.resize(0)).toThrow(coded("INVALID"));
  });
});

test("a rate bounds the starts in any window, retries included", async () => {
  const advance = fakeTime();
  const pool = testPool({ rate: { limit: 2, per: "1s" } });
  const began = performance.now();
  const starts = [];
  const handler = (_, { attempt }) => {
    starts.push(performance.now() - began);
    if (attempt === 1) throw new Error("again");
  };
  pool.performMany([1], handler, { attempts: 2, backoff: 600 });
  await advance(600);
  pool.performMany([2], handler, { attempts: 2, backoff: 0 });
  for (const ms of [400, 600]) await advance(ms);
  expect(starts).toEqual([0, 600, 1000, 1600]);
});

describe("a key", () => {
  test("keeps its order against priority, and blocks no other key", async () => {
    const pool = testPool({ size: 2 });
    const order = [];
    const release = occupy(pool, { key: 1 });
    for (const priority of [0, 9]) pool.perform(() => order.push(priority), { key: "1", priority });
    await pool.asyncPerform(() => order.push("other"), { key: 2 });
    release();
    await pool.idle();
    expect(order).toEqual(["other", 0, 9]);
  });

  test("runs keyConcurrency jobs at a time", async () => {
    const meters = [gauge(), gauge()];
    const key = (item) => item % 2;
    await testPool({ keyConcurrency: 2 }).map(range(12), (i) => meters[key(i)].during(), { key });
    expect(meters.map(({ max }) => max)).toEqual([2, 2]);
  });

  test("stays with a retry through its backoff", async () => {
    const order = [];
    const handler = (item, { attempt }) => {
      order.push(item);
      if (attempt === 1) throw new Error("again");
    };
    await testPool().map(["a", "b"], handler, { key: "k", attempts: 2, backoff: 5 });
    expect(order).toEqual(["a", "a", "b", "b"]);
  });

  test("keeps a retry from overlapping the attempt that timed out", async () => {
    const advance = fakeTime();
    const handler = vi.fn().mockImplementationOnce(() => sleep(100));
    const job = testPool().asyncPerform(handler, {
      key: "k",
      timeout: 10,
      attempts: 2,
      backoff: 0,
    });
    await advance(99);
    expect(handler).toHaveBeenCalledOnce();
    await advance(1);
    expect(job.state).toBe("finished");
  });

  test("is not held by a job that is still delayed", async () => {
    const pool = testPool();
    pool.perform(never, { key: "k", delay: "1h" });
    expect(await pool.asyncPerform(() => 1, { key: "k" })).toBe(1);
  });
});

describe("maxWaiting", () => {
  test("refuses a batch whole, and does not count jobs that start at once", () => {
    const pool = testPool({ size: 2, maxWaiting: 1 });
    expect(() => pool.performMany(range(4), never)).toThrow(coded("FULL"));
    expect(() => pool.performMany(range(3), never, { key: "k" })).toThrow(coded("FULL"));
    pool.performMany(range(3), never);
    expect(() => pool.perform(never)).toThrow(coded("FULL"));
    expect(pool.stats()).toMatchObject({ running: 2, waiting: 1 });
  });

  test.each([0, 1, 3])("of %d never refuses producers that wait for room", async (maxWaiting) => {
    const pool = testPool({ size: 2, maxWaiting });
    const produce = async () => {
      for (const index of range(10)) {
        await pool.room();
        pool.perform(index % 2 ? settle : () => {});
      }
    };
    await Promise.all([...range(5).map(produce), pool.map(range(10), settle)]);
    await pool.idle();
    expect(pool.stats().finished).toBe(60);
  });

  test("passes on room that a producer did not use", async () => {
    const pool = testPool({ size: 1, maxWaiting: 0 });
    await expect(Promise.all([pool.room(), pool.room()])).resolves.toHaveLength(2);
  });

  test("ends a wait for room at its timeout, or when the pool stops", async () => {
    const pool = testPool({ size: 1, maxWaiting: 0 });
    occupy(pool);
    await expect(pool.room({ timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
    const waiting = pool.room();
    pool.stop();
    await expect(waiting).rejects.toEqual(coded("STOPPED"));
  });
});

test("pause holds back new starts, and idle waits for them", async () => {
  const pool = testPool({ size: 1 });
  const jobs = pool.asyncPerformMany([1, 2], () => {});
  pool.pause();
  await expect(pool.idle({ timeout: 5 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
  await jobs[0];
  expect(states(jobs)).toEqual(["finished", "waiting"]);
  pool.resume();
  await pool.idle();
  expect(states(jobs)).toEqual(["finished", "finished"]);
});

test("clear settles every kind of waiting job, and the pool still works", async () => {
  const pool = testPool({ size: 1 });
  const kinds = [{}, { key: "k" }, { delay: "1h" }];
  const jobs = range(10).map((index) => pool.asyncPerform(() => {}, kinds[index % 3]));
  expect(pool.clear("no more")).toBe(9);
  expect(await jobs[9].outcome()).toEqual({ status: "cancelled", reason: "no more" });
  expect(await pool.asyncPerform(() => 1, { key: "k" })).toBe(1);
  expect(states(jobs)).toEqual(["finished", ...Array(9).fill("cancelled")]);
});

describe("stop", () => {
  test("finishes accepted work, cancels what is not due, refuses more and frees the name", async () => {
    const pool = createPool({ size: 1, name: "mail" });
    expect(whereis("mail")).toBe(pool);
    const flaky = vi.fn().mockRejectedValueOnce(new Error("again"));
    const jobs = pool.asyncPerformMany(range(10), flaky, { attempts: 2, backoff: 5 });
    const delayed = pool.asyncPerform(never, { delay: "1h" });
    const stopping = [pool.stop(), pool.stop()];
    expect(() => pool.perform(never)).toThrow(coded("STOPPED"));
    await expect(pool.map([1], never)).rejects.toEqual(coded("STOPPED"));
    await Promise.all(stopping);
    expect(states(jobs)).toEqual(Array(10).fill("finished"));
    await expect(delayed.await()).rejects.toEqual(coded("STOPPED"));
    expect(whereis("mail")).toBeUndefined();
    expect(pool.workers()).toEqual([]);
  });

  test("cancels the backlog of a paused pool", async () => {
    const pool = testPool();
    pool.pause();
    const jobs = pool.asyncPerformMany([1, 2], never);
    await pool.stop();
    await expect(awaitMany(jobs)).rejects.toEqual(coded("STOPPED"));
  });

  test("lets a running job submit the jobs that it needs", async () => {
    const pool = testPool({ size: 1 });
    const job = pool.asyncPerform(() => pool.map(new Set([1, 2]), (item) => item));
    await pool.stop();
    expect(await job).toEqual([1, 2]);
  });

  test("keeps the earliest deadline, even with a handler that ignores its signal", async () => {
    const advance = fakeTime();
    const pool = testPool({ size: 2 });
    const jobs = [never, ({ signal }) => untilAborted(signal), never].map((handler) =>
      pool.asyncPerform(handler),
    );
    pool.stop({ grace: "1h" });
    pool.stop({ grace: 100 });
    await advance(99);
    expect(states(jobs)).toEqual(["running", "running", "waiting"]);
    await advance(1);
    expect(pool.stats()).toMatchObject({ cancelled: 3, abandoned: 1 });
    expect(pool.isAlive).toBe(false);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("waits for an aborted handler to clean up", async () => {
    const pool = testPool();
    const cleanUp = gate();
    const job = pool.asyncPerform(() => cleanUp.opened);
    await settle();
    job.cancel();
    pool.stop();
    await settle();
    expect(pool.isAlive).toBe(true);
    cleanUp.open();
    expect(await pool.exited).toBe("shutdown");
  });
});

test("killing a pool answers everyone who waits on it", async () => {
  const pool = testPool({ size: 1, maxWaiting: 1 });
  const waits = [...pool.asyncPerformMany([1, 2], never), pool.room(), pool.map([1], never)];
  const [answers, idle] = [Promise.allSettled(waits), pool.idle()];
  await settle();
  pool.kill();
  expect((await answers).map(({ reason }) => reason.code)).toEqual(Array(4).fill("STOPPED"));
  await idle;
});
